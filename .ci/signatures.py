"""Lets the API reference show the arguments of sets, whose base class makes them dataclasses."""

import griffe


class SetsAreDataclasses(griffe.Extension):
    def on_class_instance(self, *, cls, **_):
        if cls.module.path.startswith("torch_fw.constraints._") and cls.name != "Constraint":
            name = griffe.ExprName("dataclass", parent=griffe.ExprName("dataclasses"))
            cls.decorators.append(griffe.Decorator(name, lineno=None, endlineno=None))
