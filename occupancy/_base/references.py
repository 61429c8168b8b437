"""A named tuple that compiled functions hand on by its address.

Numba passes each word of a tuple as an argument of its own, and the solver's record has hundreds.
To write all those calls took a good part of the time to compile it.
"""

from typing import Any

from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate

from occupancy._base.views import intrinsic


class _Reference(types.Type):
    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"Reference({record.instance_class.__name__})")

    @property
    def key(self) -> Any:
        return self.record


@extending.register_model(_Reference)
class _ReferenceModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, manager.lookup(kind.record).get_value_type().as_pointer())


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: Any, name: str) -> Any:  # type: ignore[override]
        return kind.record[kind.record.fields.index(name)]


@extending.lower_getattr_generic(_Reference)
def _field(context: Any, builder: Any, kind: Any, address: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, address, 0, kind.record.fields.index(name)))


@intrinsic
def by_reference(_: Any, record: Any) -> Any:
    """It has the record's fields, and lasts until its maker returns or makes it again."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return _Reference(record)(record), build
