"""Messages in the words of whoever gave the settings. The library's speak of Python's arguments."""

import re
from collections.abc import Callable

_FLAGS = {
    name: "--" + name.replace("_", "-")
    for name in [
        *("column", "inputs", "time", "series", "gaps", "dates", "decimal", "missing", "encoding", "sheet"),
        *(
            "period",
            "order",
            "trend",
            "harmonics",
            "cycle",
            "factors",
            "states",
            "emission",
            "lags",
            "shared",
        ),
        *("k", "dynamics", "using", "starts", "seed", "fixed", "each", "max_steps", "anomaly", "forecast"),
        *("horizon", "start", "refit", "robust"),
    ]
} | {"seasonal": "--seasonal-order", "family": "--model"}
_NAME = f"({'|'.join(_FLAGS)})"
# A name in quotes is the user's own. An apostrophe within or after a word opens no quote.
_QUOTED = re.compile(r"""((?<![\w)])'[^'\n]*'(?!\w)|"[^"\n]*")""")

Rules = list[tuple[str, str | Callable[[re.Match[str]], str]]]

_ANYWHERE: Rules = [
    (r"only variance_floor holds", "only the variance floor holds"),
    (r" or an optax optimiser|, not traced|, or NaN if missing", ""),
    (r"(?<![\w.])y\[(\d+)\] is", lambda found: f"the series' value number {int(found[1]) + 1} is"),
    (r"to_pandas\(\) has them", "--json has them"),
    (r"(?<![\w.\[-])y(?= (has|holds|is|must)\b)", "the data"),
    (r"\b(in|of) y\b(?![\w\[.])", r"\1 the data"),
]
_IN_A_CONFIG: Rules = [
    (r"\bfixed=", "fit.fixed"),
    (r"\braise max_steps", "raise fit.max_steps"),
    (r"\bLBFGS\(\)", 'using = "lbfgs"'),
    (r"\bEM\(\)", 'using = "em"'),
]
_WITH_FLAGS: Rules = [
    (r"^in (the options(, \[\w+\])?|model\.guess): ", ""),
    (r"is not a known key.*", "does not apply to this model"),
    (rf"\b(?:model\.guess|model|data|fit|output)\.{_NAME}(?:\.\d+)?\b", lambda found: _FLAGS[found[1]]),
    (rf"\bthe {_NAME} and {_NAME} options", lambda found: f"{_FLAGS[found[1]]} and {_FLAGS[found[2]]}"),
    (rf"\bset the {_NAME} option to\b", lambda found: f"give {_FLAGS[found[1]]}"),
    (rf"\b(?:the|an?) {_NAME} option\b", lambda found: _FLAGS[found[1]]),
    (
        rf"(^|, since |\.\w+: ){_NAME}(?= (is|has|must|does|names|holds)\b)",
        lambda found: found[1] + _FLAGS[found[2]],
    ),
    (rf", and {_NAME} one of", lambda found: f", and {_FLAGS[found[1]]} one of"),
    (r"\bgive each, or an order", "give --each, or --order"),
    (r"\bgive (?:an|its) (order|period)\b", r"give --\1"),
    (r"\b(raise|more) (max_steps|start|starts)\b", lambda found: f"{found[1]} {_FLAGS[found[2]]}"),
    (r", or fit again from this model|, \[online\] and \[study\]", ""),
    (r"\b(fixed|inputs)=", r"--\1 "),
    (r"\bLBFGS\(\)", "--using lbfgs"),
    (r"\bEM\(\)", "--using em"),
    (r"(?<=--fixed) (?=,|$)", ""),
]


def for_flags(text: str) -> str:
    return _rewritten(text, _WITH_FLAGS + _ANYWHERE)


def for_config(text: str) -> str:
    return _rewritten(text, _IN_A_CONFIG + _ANYWHERE)


def _rewritten(text: str, rules: Rules) -> str:
    quoted = iter(_QUOTED.findall(text))
    text = _QUOTED.sub("\0", text.replace("\0", ""))
    for pattern, replacement in rules:
        text = re.sub(pattern, replacement, text, flags=re.MULTILINE)
    return re.sub("\0", lambda _: next(quoted), text)
