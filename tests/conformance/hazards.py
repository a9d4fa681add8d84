"""Read a function's CUDA export for what would make it slow, inexact or unrepeatable on a GPU.

| hazard | why |
|---|---|
| branch, uncounted loop | inside a scan, the device waits for the host to read the condition at every step |
| uncounted scan | so does a scan whose length is data |
| solver | inside a scan, cuSOLVER takes a batch one matrix at a time |
| loose product | TF32 rounds float32 factors to ten bits |
| scatter-add | floats that meet at one index are added in any order |
| host call | it leaves the device |

An export does not say which axis is time. So a scan is any loop that is counted or moves along an array.
"""

import contextlib
import math
import re

import equinox as eqx
import jax
from jax.extend.mlir import ir
from jax.interpreters import mlir

import filtrax as fx

_UNBATCHED_SOLVER = re.compile("geqrf|geqp3|orgqr|ormqr|syevd|sytrd|gesvd|geev|eig")
_HOST_CALL = re.compile("callback|lapack|hybrid")
_SLICES = ("stablehlo.dynamic_slice", "stablehlo.dynamic_update_slice")
_WRAPPERS = ("core/control.py", "core/platforms.py", "conformance/hazards.py")
_SOURCE_LINE = re.compile(r'"[^"]*(?:src/filtrax|tests)/([^"]+\.py)":(\d+)')

_LISTED = {
    # One scan deep, it is in the loop that squares every interval's matrix before the filter starts.
    (fx.ContinuousLinear, fx.ContinuousTimeHMM): r"branch at [^,]*",
    fx.Particle: "scatter-add .*",
    # Its products are float64, which no GPU rounds.
    fx.Rational: "(uncounted loop|solver|loose product|host call cuhybrid_eig_comp) .*",
}


def hazards(function, *arguments):
    """Each hazard in `function(*arguments)`, as "kind at file:line". Only arrays are traced."""
    arrays, static = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def flat(*leaves):
        results = function(*eqx.combine(jax.tree.unflatten(structure, leaves), static))
        return jax.tree.leaves(eqx.filter(results, eqx.is_array))

    # A routine that JAX does not promise to keep could not be stored, but can be read.
    unstable = [jax.export.DisabledSafetyCheck.custom_call("cuhybrid_eig_comp")]
    export = jax.export.export(jax.jit(flat), platforms=["cuda"], disabled_checks=unstable)
    with _with_source_lines():
        text = export(*leaves).mlir_module()
    with mlir.make_ir_context():
        module = ir.Module.parse(text)
        return sorted(_Reader(module).found)


@contextlib.contextmanager
def _with_source_lines():
    """The other tests leave them out of their programs."""
    usual = jax.config.jax_traceback_in_locations_limit
    jax.config.update("jax_traceback_in_locations_limit", 10)
    try:
        yield
    finally:
        jax.config.update("jax_traceback_in_locations_limit", usual)


def unlisted(found, model, method=None):
    """Those that `docs/gpus.md` does not list for this model or method."""
    listed = [text for kind, text in _LISTED.items() if isinstance(model, kind) or isinstance(method, kind)]
    return [one for one in found if not any(re.fullmatch(pattern, one) for pattern in listed)]


class _Reader:
    def __init__(self, module):
        self.functions = {ir.StringAttr(op.attributes["sym_name"]).value: op for op in module.body}
        self.found = set()
        self._seen = set()
        self._read(self.functions["main"], depth=0, place="?")

    def _read(self, parent, depth, place):
        """`depth` counts the scans around `parent`."""
        for op in _children(parent):
            name = op.name
            if kind := self._kind(op, depth > 0):
                self.found.add(f"{kind} at {_place(op, place)}" + f", {depth} scans deep" * (depth > 1))
            if name == "func.call":
                call = _callee(op), depth
                if call not in self._seen:
                    self._seen.add(call)
                    self._read(self.functions[call[0]], depth, _place(op, place))
            elif len(op.regions):
                is_scan = name == "stablehlo.while" and (_is_counted(op) or self._slices(op))
                self._read(op, depth + is_scan, place)

    def _kind(self, op, looping):
        match op.name:
            case "stablehlo.case" | "stablehlo.if" if looping and _has_a_choice(op):
                return "branch"
            case "stablehlo.while" if not _is_counted(op):
                return "uncounted loop" if looping else "uncounted scan" if self._slices(op) else None
            case "stablehlo.dot_general" | "stablehlo.convolution" if _is_inexact(op.results[0]):
                precise = "precision_config" in op.attributes
                precise = precise and str(op.attributes["precision_config"]).count("HIGHEST") == 2
                return None if precise else "loose product"
            case "stablehlo.scatter" if _is_inexact(op.results[0]) and _accumulates(op) and _may_repeat(op):
                return "scatter-add"
            case "stablehlo.custom_call":
                target = ir.StringAttr(op.attributes["call_target_name"]).value
                if _HOST_CALL.search(target):
                    return f"host call {target}"
                if looping and _UNBATCHED_SOLVER.search(target):
                    return f"solver {target}"
        return None

    def _slices(self, parent):
        """Whether it reads or writes an array at a moving place, other than in a loop within it."""
        return any(
            op.name in _SLICES or (op.name == "func.call" and self._slices(self.functions[_callee(op)]))
            for op in _children(parent)
        )


def _children(parent):
    return [op.operation for region in parent.regions for block in region for op in block]


def _callee(call):
    return ir.FlatSymbolRefAttr(call.attributes["callee"]).value


def _place(op, otherwise):
    """The innermost line of this project that made `op`, other than the core's wrappers of loops."""
    lines = _SOURCE_LINE.findall(str(op.location))
    lines = [line for line in lines if line[0] not in _WRAPPERS]
    return ":".join(lines[0]) if lines else otherwise


def _maker(value):
    """The operation whose result it is, or `None` for a region's argument."""
    return None if isinstance(value.owner, ir.Block) else value.owner.operation


def _is_constant(value):
    op = _maker(value)
    if op is not None and op.name == "stablehlo.convert":
        return _is_constant(op.operands[0])
    return op is not None and op.name == "stablehlo.constant"


def _is_inexact(value):
    return not isinstance(ir.ShapedType(value.type).element_type, ir.IntegerType)


def _has_a_choice(branch):
    """JAX writes a choice by platform as one branch, and its index as several that return the same."""
    returned = [[*[*region.blocks[0]][-1].operands] for region in branch.regions]
    return not _is_constant(branch.operands[0]) and any(values != returned[0] for values in returned)


def _is_counted(loop):
    """Whether a counter goes from one constant to another by a constant, which is what XLA looks for."""
    condition, body = (region.blocks[0] for region in loop.regions)
    test = _maker([*condition][-1].operands[0])
    if test is None or test.name != "stablehlo.compare" or _maker(test.operands[0]) is not None:
        return False
    counter = ir.BlockArgument(test.operands[0]).arg_number
    step = _maker([*body][-1].operands[counter])
    if step is None or step.name != "stablehlo.add" or step.operands[0] != body.arguments[counter]:
        return False
    return all(map(_is_constant, (loop.operands[counter], test.operands[1], step.operands[1])))


def _accumulates(scatter):
    return any(op.name in ("stablehlo.add", "stablehlo.multiply") for op in _children(scatter))


def _may_repeat(scatter):
    """Whether one row of a batch has several indices, and no promise that they differ."""
    if "unique_indices" in scatter.attributes and ir.BoolAttr(scatter.attributes["unique_indices"]).value:
        return False
    numbers = str(scatter.attributes["scatter_dimension_numbers"])
    named = re.findall(r"(?:scatter_indices_batching_dims|index_vector_dim) = (\[.*?]|\d+)", numbers)
    apart = {int(axis) for axis in re.findall(r"\d+", " ".join(named))}
    if "index_vector_dim" not in numbers:  # the default is not printed
        apart.add(0)
    shape = ir.ShapedType(scatter.operands[1].type).shape
    return math.prod(size for axis, size in enumerate(shape) if axis not in apart) > 1
