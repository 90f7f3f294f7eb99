"""How the command spells the options that messages name."""

import shlex

_FLAGS = {
    "num_particles": "particles",
    "num_chains": "chains",
    "num_draws": "draws",
    "priors": "prior",
}


def as_flag(name: str, value: object, command: str = "predict") -> str:
    flag = _FLAGS.get(name, name.replace("_", "-"))
    flag = "interval-of" if (name, command) == ("of", "predict") else flag
    if value is None or isinstance(value, bool):
        return f"--no-{flag}" if value is False else f"--{flag}"
    if name in ("missing", "not_missing") and isinstance(value, str):  # its flag splits on commas
        value = [value]
    text = ",".join(map(_quoted, value)) if isinstance(value, list) else str(value)
    return f"--{flag}{'=' if text.startswith('-') else ' '}{shlex.quote(text)}"


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"' if "," in name or '"' in name else name
