"""Write docs/keys.md from the tables of keys and components: `python docs/make_keys.py`."""

from pathlib import Path

from itk_regopt.settings import components, keys, stock_keys

INTRODUCTION = """# Keys of a parameter map

Made by `python docs/make_keys.py` from the tables that the engine reads.
**Bold** names are new: stock elastix lacks them. A key marked ◆ takes a value for each resolution,
and a resolution without one takes the first. [elastix.md](elastix.md) says how a map is run.
"""
OTHERS = {
    "Without effect on the engine's result. The images state their own dimension.": (
        stock_keys.WITHOUT_EFFECT
    ),
    "They tune how elastix computes the same thing. The engine has its own way, and logs that.": (
        stock_keys.REPLACED
    ),
    "Intermediate output, which is not written. A warning says so.": stock_keys.DIAGNOSTICS,
    "Obsolete in elastix too. The log says so.": stock_keys.OBSOLETE,
    "For components of stock elastix, and passed on to it.": stock_keys.OF_STOCK_COMPONENTS,
}


def named(name, new=False):
    return f"**`{name}`**" if new else f"`{name}`"


def table(title, columns, rows):
    lines = [columns, ["---"] * len(columns), *rows]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def key_table(title, entries):
    rows = [
        [named(name, key.new) + " ◆" * key.per_level, key.default or "", key.help]
        for name, key in entries.items()
    ]
    return table(title, ["Key", "Default", "Meaning and advice"], rows)


def page():
    choices = [
        [
            named(key),
            ", ".join(named(word, word in components.NEW) for word in ours),
            ", ".join(map(named, stock_keys.COMPONENTS.get(key, ()))),
        ]
        for key, ours in components.OURS.items()
    ]
    neutral = [
        [named(name), "none" if value is None else value]
        for name, value in stock_keys.NEUTRAL.items()
    ]
    neutral.append(["A key for one component, such as `Metric1NumberOfHistogramBins`", "none"])
    others = [[text, ", ".join(map(named, names))] for text, names in OTHERS.items()]
    parts = [
        INTRODUCTION,
        table(
            "Values that name a component", ["Key", "On the engine", "In stock elastix"], choices
        ),
        *(key_table(title, entries) for title, entries in keys.SECTIONS.items()),
        key_table("Options of the optimizers that have them", keys.OPTION_KEYS),
        table("Keys that send a stage to stock elastix", ["Key", "The engine's value"], neutral),
        table("Other keys of elastix", ["What becomes of them", "Keys"], others),
    ]
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("keys.md").write_text(page(), "utf-8")
