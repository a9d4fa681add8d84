"""Run a traced program on NumPy, with no compilation.

A JAX transform turns one jaxpr into another, so its faults show whatever then runs the result. On a dozen
observations XLA would spend seconds compiling for microseconds of work, and there are hundreds of programs.
The answers are compared with those of single series that XLA did compile. An operation that is not listed
here is handed to JAX.
"""

import functools
import math

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Literal
from jax.interpreters.partial_eval import dce_jaxpr


def interpreted(function, *examples):
    """As `eqx.filter_jit(function)`, traced now for arguments like `examples`, which may be shapes."""

    def is_traced(leaf):
        return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)

    arrays, static = eqx.partition(examples, is_traced)
    closed, shapes = jax.make_jaxpr(lambda arrays: function(*eqx.combine(arrays, static)), return_shape=True)(
        arrays
    )
    jaxpr, _ = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)
    program = _program(closed.replace(jaxpr=jaxpr))

    def run(*arguments):
        with np.errstate(all="ignore"):
            outputs = program(*map(_on_host, jax.tree.leaves(eqx.filter(arguments, eqx.is_array))))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return run


def _is_key(value):
    return jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)


def _on_host(value):
    return value if _is_key(value) else np.asarray(value)


def _program(closed):
    jaxpr = getattr(closed, "jaxpr", closed)
    slots = {var: slot for slot, var in enumerate([*jaxpr.invars, *jaxpr.constvars])}
    template = [None] * len(jaxpr.invars) + [_on_host(const) for const in getattr(closed, "consts", ())]

    def slot_of(var):
        if isinstance(var, Literal):
            template.append(np.asarray(var.val, var.aval.dtype))
            return len(template) - 1
        if var not in slots:
            slots[var] = len(template)
            template.append(None)
        return slots[var]

    steps = [
        (_operation(eqn), [*map(slot_of, eqn.invars)], [*map(slot_of, eqn.outvars)]) for eqn in jaxpr.eqns
    ]
    results = [*map(slot_of, jaxpr.outvars)]

    def run(*arguments):
        assert len(arguments) == len(jaxpr.invars)
        values = [*arguments, *template[len(arguments) :]]
        for operation, inputs, outputs in steps:
            for slot, value in zip(outputs, operation(*[values[slot] for slot in inputs]), strict=True):
                values[slot] = value
        return [values[slot] for slot in results]

    return run


def _operation(eqn):
    """A function from the equation's inputs to the list of its outputs."""
    name = eqn.primitive.name
    if name in _CALLS:
        return _lazily(eqn.params[_CALLS[name]])
    if name in _CONTROL:
        return _CONTROL[name](eqn, **eqn.params)
    if name in _IDENTITIES:
        return lambda *values: values
    if name in _ARITHMETIC and not any(_is_key(var.aval) for var in [*eqn.invars, *eqn.outvars]):
        function = _ARITHMETIC[name]
        params = {} if isinstance(function, np.ufunc) else eqn.params
        dtype = eqn.outvars[0].aval.dtype
        return lambda *values: [np.asarray(function(*values, **params), dtype)]
    by_jax = functools.partial(eqn.primitive.bind, **eqn.params)
    if eqn.primitive.multiple_results:
        return lambda *values: [*map(_on_host, by_jax(*values))]
    return lambda *values: [_on_host(by_jax(*values))]


def _lazily(jaxpr):
    program = functools.cache(lambda: _program(jaxpr))
    return lambda *values: program()(*values)


def _scan(eqn, *, jaxpr, length, reverse, **_):
    body = _lazily(jaxpr)
    rows = sum(var.aval.ndim > inner.ndim for var, inner in zip(eqn.invars, jaxpr.in_avals, strict=True))
    carried = sum(
        var.aval.ndim == inner.ndim for var, inner in zip(eqn.outvars, jaxpr.out_avals, strict=True)
    )
    first_row = len(eqn.invars) - rows

    def run(*values):
        constants = values[: first_row - carried]
        carry = values[first_row - carried : first_row]
        stacked = [np.empty(var.aval.shape, var.aval.dtype) for var in eqn.outvars[carried:]]
        for t in range(length)[:: -1 if reverse else 1]:
            outputs = body(*constants, *carry, *[value[t] for value in values[first_row:]])
            carry = outputs[:carried]
            for whole, row in zip(stacked, outputs[carried:], strict=True):
                whole[t] = row
        return [*carry, *stacked]

    return run


def _while(eqn, *, cond_jaxpr, cond_nconsts, body_jaxpr, body_nconsts):
    goes_on = _lazily(cond_jaxpr)
    body = _lazily(body_jaxpr)

    def run(*values):
        carry = values[cond_nconsts + body_nconsts :]
        # Under `vmap` the condition has an entry for each row, and finished rows stand still.
        while (running := goes_on(*values[:cond_nconsts], *carry)[0]).any():
            moved = body(*values[cond_nconsts : cond_nconsts + body_nconsts], *carry)
            carry = [
                np.where(running.T, new.T, old.T).T if running.ndim else new
                for new, old in zip(moved, carry, strict=True)
            ]
        return carry

    return run


def _cond(eqn, *, branches, **_):
    programs = [*map(_lazily, branches)]
    return lambda index, *values: programs[index](*values)


def _linear_solve(eqn, *, const_lengths, jaxprs):
    solve = _lazily(jaxprs.solve)
    first = const_lengths.matvec + const_lengths.vecmat
    return lambda *values: solve(*values[first : first + const_lengths.solve], *values[sum(const_lengths) :])


def _shard_map(eqn, *, jaxpr, mesh, in_specs, out_specs, **_):
    """For a mesh of one axis, which splits the leading axis of some inputs and of every output."""
    body = _lazily(jaxpr)
    assert all(spec[0] for spec in out_specs)

    def run(*values):
        shards = [
            np.split(value, mesh.size) if len(spec) and spec[0] else [value] * mesh.size
            for value, spec in zip(values, in_specs, strict=True)
        ]
        return [*map(np.concatenate, zip(*map(body, *shards), strict=True))]

    return run


def _broadcast(x, *, shape, broadcast_dimensions, **_):
    sizes = [1] * len(shape)
    for axis, size in zip(broadcast_dimensions, x.shape, strict=True):
        sizes[axis] = size
    return x.reshape(shape) if x.size == math.prod(shape) else np.broadcast_to(x.reshape(sizes), shape)


def _dot(a, b, *, dimension_numbers, **_):
    (summed, summed_in_b), (batch, batch_in_b) = dimension_numbers
    shared = dict(zip([*summed_in_b, *batch_in_b], [*summed, *batch], strict=True))
    of_b = [int(shared.get(axis, a.ndim + axis)) for axis in range(b.ndim)]
    free = [axis for axis in [*range(a.ndim), *of_b] if axis not in shared.values()]
    return np.einsum(a, [*range(a.ndim)], b, of_b, [*map(int, batch), *free])


def _slice(x, *, start_indices, limit_indices, strides):
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(x, value, *, padding_config):
    if min((min(low, high) for low, high, _ in padding_config), default=0) < 0:
        return jax.lax.pad(x, value, padding_config)
    spans = [
        (low, low + size + inner * max(size - 1, 0), high, inner + 1)
        for size, (low, high, inner) in zip(x.shape, padding_config, strict=True)
    ]
    padded = np.full([end + high for _, end, high, _ in spans], value)
    padded[tuple(slice(start, end, stride) for start, end, _, stride in spans)] = x
    return padded


def _divide(a, b, **_):
    return a / b if a.dtype.kind in "fc" else (a - np.fmod(a, b)) // b


def _reduction(function):
    return lambda x, *, axes, **_: function.reduce(x, tuple(axes))


_CALLS = {
    **dict.fromkeys(["jit", "remat2", "checkpoint", "with_rules"], "jaxpr"),
    **dict.fromkeys(["custom_jvp_call", "closed_call", "eval_jaxpr"], "call_jaxpr"),
    "custom_vmap_call": "call",
}
_CONTROL = {"scan": _scan, "while": _while, "cond": _cond, "custom_linear_solve": _linear_solve}
_CONTROL["shard_map"] = _shard_map
_IDENTITIES = {"stop_gradient", "optimization_barrier", "pvary", "reshard", "sharding_constraint"}
_ARITHMETIC = {
    **{
        name: getattr(np, name)
        for name in ["add", "abs", "sign", "sqrt", "square", "exp", "log", "expm1", "log1p", "sin", "cos"]
    },
    **{"add_any": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "rem": np.fmod},
    **{"max": np.maximum, "min": np.minimum, "is_finite": np.isfinite, "conj": np.conj, "div": _divide},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater},
    **{"ge": np.greater_equal, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
    **{"shift_left": np.left_shift, "shift_right_arithmetic": np.right_shift},
    **{"real": np.real, "imag": np.imag, "reduce_sum": _reduction(np.add)},
    **{"reduce_max": _reduction(np.maximum), "reduce_min": _reduction(np.minimum)},
    **{"reduce_and": _reduction(np.logical_and), "reduce_or": _reduction(np.logical_or)},
    **{"broadcast_in_dim": _broadcast, "dot_general": _dot, "slice": _slice, "pad": _pad},
    "xor": np.bitwise_xor,
    "shift_right_logical": lambda x, by: (x.view(f"u{x.itemsize}") >> by.view(f"u{by.itemsize}")).view(
        x.dtype
    ),
    "with_value": lambda formula, value: value,
    "integer_pow": lambda x, *, y: x**y,
    "argmax": lambda x, *, axes, **_: x.argmax(*axes),
    "select_n": lambda which, *cases: (
        np.where(which, *cases[::-1]) if len(cases) == 2 else np.choose(which, cases)
    ),
    "convert_element_type": lambda x, *, new_dtype, **_: x if new_dtype.kind == "c" else x.real,
    "bitcast_convert_type": lambda x, *, new_dtype: np.array(x).view(new_dtype),
    "iota": lambda *, shape, dimension, **_: _broadcast(
        np.arange(shape[dimension]), shape=shape, broadcast_dimensions=[dimension]
    ),
    "reshape": lambda x, *, new_sizes, dimensions, **_: (
        x.transpose(dimensions) if dimensions else x
    ).reshape(new_sizes),
    "squeeze": lambda x, *, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
}
