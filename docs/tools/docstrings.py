"""A Griffe extension that lays out the docstrings' costs and examples for the API reference."""

import re

import griffe


class Layout(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None:
            # Griffe takes a section for code only under the plural.
            text = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.M)
            obj.docstring.value = re.sub(r"^Cost:\s+", "**Cost:** ", text, flags=re.M)

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        """An override with no docstring has that of its base, as in `help`."""
        for base in cls.mro():
            for name, member in cls.members.items():
                if member.docstring is None and name in base.members and name != "__init__":
                    member.docstring = base.members[name].docstring
