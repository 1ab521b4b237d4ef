"""A device's reply to and from messages."""

from collections.abc import Iterator

import numpy as np

from splitfit_core.columns.coding import Description
from splitfit_core.errors import SplitfitError
from splitfit_core.fleet.check_ins import LONGEST_DETAIL, Excuse, Reply
from splitfit_core.fleet.seals import Seals, layout_of
from splitfit_core.fleet.sweeps import Sweep
from splitfit_proto.messages import check_in_pb2, keeping_pb2, structs_pb2
from splitfit_proto.messages.check_in_pb2 import FromDevice
from splitfit_proto.transport.chunks import WORD_BYTES, cut_reply, read_reply
from splitfit_proto.transport.limits import CHUNK_BYTES, check_message_bytes
from splitfit_proto.transport.structs import from_message, has_unknown_fields, to_message


def reply_messages(reply: Reply) -> Iterator[FromDevice]:
    if reply.excuse is not None:
        yield FromDevice(excuse=to_message(reply.excuse, check_in_pb2.Excuse))
    elif reply.description is not None:
        message = FromDevice(description=to_message(reply.description, structs_pb2.Description))
        check_message_bytes(message.ByteSize())
        yield message
    else:
        assert reply.seals is not None
        assert reply.masked is not None
        yield FromDevice(seals=to_message(reply.seals, keeping_pb2.Seals))
        for part in cut_reply(reply.masked, CHUNK_BYTES):
            yield FromDevice(more=part.reply)


class IncomingReply:
    """Puts together what `reply_messages` sent. It holds no more than the sweep asked for."""

    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep
        self._seals: Seals | None = None
        self._data = bytearray()

    def add(self, message: FromDevice) -> Reply | None:
        """The reply, once it is whole. Raises if it is not one to this sweep."""
        sweep, body = self._sweep, message.WhichOneof("body")
        if has_unknown_fields(message):
            raise SplitfitError("its reply has something that the coordinator does not know.")
        if self._seals is not None and body == "more":
            return self._add_words(message)
        if self._seals is None and body == "excuse":
            excuse = from_message(message.excuse, Excuse)
            excuse = Excuse(excuse.reason, excuse.detail[:LONGEST_DETAIL])
            return Reply(sweep.job, sweep.number, excuse=excuse)
        if sweep.plan.query is None and body == "description":
            return Reply(sweep.job, sweep.number, from_message(message.description, Description))
        if sweep.plan.query is not None and self._seals is None and body == "seals":
            self._seals = from_message(message.seals, Seals)
            return None
        raise SplitfitError("its reply is not of the kind that was asked for.")

    def _add_words(self, message: FromDevice) -> Reply | None:
        sweep, layout = self._sweep, layout_of(self._sweep)
        start, words = read_reply(message.more, layout)
        if WORD_BYTES * start != len(self._data) or not len(words):
            raise SplitfitError("the parts of its reply are out of order.")
        self._data += words.data
        if len(self._data) < WORD_BYTES * layout.words:
            return None
        masked = np.frombuffer(self._data, "<u8")
        return Reply(sweep.job, sweep.number, masked=masked, seals=self._seals)
