"""Named tuples that compiled code hands on as one pointer.

Numba passes a tuple field by field, and an array as seven values or more. For a tuple of a dozen arrays that makes
every call slow to compile, and slow to run.
"""

import zlib
from typing import Any, TypeVar

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed, lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, models, register_model, typeof_impl, unbox

Class = TypeVar("Class", bound=type)


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        # The name goes into the symbols of cached code, so it must tell apart fields of different types.
        super().__init__(f"{target.instance_class.__name__}_{zlib.crc32(target.name.encode()):x}")

    @property
    def key(self) -> Any:
        return self.target


def by_reference(named_tuple: Class) -> Class:
    """For a named tuple that Python makes. Compiled code can read its fields by name and pass it on, and no more."""
    typeof_impl.register(named_tuple, lambda value, c: _Reference(typeof_impl.dispatch(tuple)(value, c)))
    return named_tuple


@register_model(_Reference)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: _Reference) -> None:
        super().__init__(manager, reference, manager.lookup(reference.target).get_value_type().as_pointer())


@unbox(_Reference)
def _onto_the_stack(reference: _Reference, value: Any, c: Any) -> NativeValue:
    fields = c.unbox(reference.target, value)
    pointer = cgutils.alloca_once_value(c.builder, fields.value)

    def release() -> None:
        c.context.nrt.decref(c.builder, reference.target, c.builder.load(pointer))
        if fields.cleanup:
            fields.cleanup()

    return NativeValue(pointer, is_error=fields.is_error, cleanup=release)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        return dict(zip(reference.target.fields, reference.target, strict=True)).get(name)


@lower_getattr_generic(_Reference)
def _field(context: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> Any:
    place = reference.target.fields.index(name)
    value = builder.load(cgutils.gep_inbounds(builder, pointer, 0, place))
    # No field changes during a call from Python, so a loop need not read it again after each store to an array.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return impl_ret_borrowed(context, builder, reference.target[place], value)
