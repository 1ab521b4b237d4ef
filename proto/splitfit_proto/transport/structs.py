"""Core structs to and from the messages that have the same field names."""

from typing import Any, TypeVar

import msgspec
from google.protobuf.message import Message
from google.protobuf.unknown_fields import UnknownFieldSet
from msgspec import Struct

from splitfit_core.arrays import without_defaults
from splitfit_core.errors import SplitfitError
from splitfit_core.language import limits
from splitfit_proto.messages.stream_pb2 import Chunk

AnyMessage = TypeVar("AnyMessage", bound=Message)
AnyStruct = TypeVar("AnyStruct", bound=Struct)
_TREES = ("Formula", "Expression", "Variable", "Argument")


def to_message(struct: Struct, kind: type[AnyMessage]) -> AnyMessage:
    # Defaults stay off the wire, so an old agent refuses only the jobs that use a new option.
    return kind(**without_defaults(struct))


def from_message(message: Message, kind: type[AnyStruct]) -> AnyStruct:
    try:
        return msgspec.convert(_read(message), kind)
    except msgspec.ValidationError as error:
        raise SplitfitError(f"the {kind.__name__} that arrived is not valid: {error}.") from None


def has_unknown_fields(message: Message) -> bool:
    """Whether a newer sender set a field, at any depth, that these stubs do not have."""
    parts = [part for field, part in message.ListFields() if field.message_type]
    if all(isinstance(part, Chunk) for part in parts):  # Too long to copy, and simple to look at.
        return any(len(UnknownFieldSet(part)) for part in (message, *parts))
    known = type(message)()
    known.CopyFrom(message)
    known.DiscardUnknownFields()
    return known.ByteSize() != message.ByteSize()


def _read(value: Any) -> Any:
    if not isinstance(value, Message):
        return value
    is_a_tree = value.DESCRIPTOR.name in _TREES
    if is_a_tree:  # Before it is copied, which is slow.
        limits.check(value.ByteSize(), limits.MOST_BYTES, "bytes")
    fields = {}
    for field in value.DESCRIPTOR.fields:
        item = getattr(value, field.name)
        if field.is_repeated:
            if is_a_tree:
                limits.check(len(item), limits.MOST_NODES, "operations")
            fields[field.name] = [_read(entry) for entry in item]
        elif not field.has_presence or value.HasField(field.name):
            fields[field.name] = _read(item)
    return fields
