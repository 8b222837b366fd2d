"""Short names for methods with their settings. A label depends on its own method alone."""

from typing import Any

NOT_FROM_PAPER = "(not from the paper)"


def number(value: float) -> str:
    """The shortest exact form, as the paper writes it: 0.1, 100, 5e3, 1e-4."""
    if value == 0 or 0.01 <= abs(value) < 1000 or (value == int(value) and value % 100 and abs(value) < 1e15):
        return repr(float(value)).removesuffix(".0")
    mantissa, exponent = next(text for digits in range(17) if float(text := f"{value:.{digits}e}") == value).split("e")
    return f"{mantissa}e{int(exponent)}"


def compact(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {compact(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(compact, value)) + "]"
    if isinstance(value, bool):
        return str(value).lower()
    return "auto" if value is None else value if isinstance(value, str) else number(value)


def flat_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """A method's settings with the keys of its groups, such as the schedule, at the top."""
    flat: dict[str, Any] = {}
    for key, value in sorted(settings.items(), key=lambda item: item[0] == "parameters"):
        group = value if isinstance(value, dict) else {key: value}
        # A user's own parameter may be named like another setting.
        flat |= {f"{key}.{name}" if name in flat else name: item for name, item in group.items()}
    return flat


def schedule_label(method: Any) -> str:
    if method.schedule.steps is not None:
        return f"steps={compact(method.schedule.steps)}"
    return f"({number(method.schedule.beta)}, {number(method.schedule.first_step)})"


def method_label(method: Any, without: frozenset[str] = frozenset()) -> str:
    """The user's label, or else the name, what the paper's tables list, and whatever is not the default."""
    if method.label:
        return str(method.label)
    defaults, given = flat_settings(method.kind.defaults), flat_settings(method.effective_settings())
    if "steps" in given:
        defaults["evaluate_at"] = "end"
    keys = dict.fromkeys([*defaults, "beta", "first_step", "steps"])
    left = {key: given[key] for key in keys if key in given and key not in without}
    parts = [method.name, *_take_listed(method, left), *_take_bundles(method, left)]
    parts += [f"{key}={compact(value)}" for key, value in left.items() if value != defaults.get(key)]
    return " ".join(parts if method.kind.from_paper else [*parts, NOT_FROM_PAPER])


def _take_listed(method: Any, settings: dict[str, Any]) -> list[str]:
    """What the paper's tables list even at its default, as they write it. It is taken out of `settings`."""
    parts = []
    if "schedule" not in method.kind.defaults and "samples" in settings:
        parts.append(number(settings.pop("samples")))
    if "alpha" in settings:
        parts.append(f"alpha={number(settings.pop('alpha'))}")
    if method.kind.from_paper and {"beta", "first_step"} <= set(settings):
        parts.append(schedule_label(method))
        del settings["beta"], settings["first_step"]
    return parts


def _take_bundles(method: Any, settings: dict[str, Any]) -> list[str]:
    """The names, such as `supplement`, that each stand for several of the `settings`. Those are taken out."""
    names = []
    for name, bundle in getattr(method, "bundles", {}).items():
        shared = [key for key in settings if key in bundle]
        if len(shared) > 1 and all(settings[key] == bundle[key] for key in shared):
            names.append(name)
            for key in shared:
                del settings[key]
    return names
