"""A fleet's sweep to and from messages."""

from collections.abc import Iterator

from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import Coding
from splitfit_core.fleet.sweeps import KeeperKey, Plan, Sweep
from splitfit_core.job.rounds import Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Layout
from splitfit_proto.messages import keeping_pb2, stream_pb2, structs_pb2
from splitfit_proto.messages.stream_pb2 import Chunk
from splitfit_proto.transport.chunks import WORD_BYTES, IncomingArrays, cut_arrays
from splitfit_proto.transport.limits import CHUNK_BYTES, check_array_bytes
from splitfit_proto.transport.structs import from_message, to_message


def cut_sweep(sweep: Sweep) -> tuple[keeping_pb2.Sweep, Iterator[Chunk]]:
    """Its head, and the chunks of its arrays, of which there is at least one."""
    plan, query = sweep.plan, sweep.plan.query
    shapes, fills = cut_arrays(query.arrays if query else {}, CHUNK_BYTES)
    head = keeping_pb2.Sweep(
        job=sweep.job,
        number=sweep.number,
        analyst=sweep.analyst,
        spec=to_message(sweep.spec, structs_pb2.FitSpec),
        pulls=plan.pulls,
        fresh=plan.fresh,
        newcomers_only=plan.newcomers_only,
        draws=plan.draws,
        began=sweep.began,
        keepers=[to_message(key, keeping_pb2.KeeperKey) for key in sweep.keepers],
    )
    if query is not None:
        coding = to_message(query.coding, structs_pb2.Coding)
        reply = to_message(query.reply, structs_pb2.Layout)
        head.query.CopyFrom(
            stream_pb2.Request(step=query.step, coding=coding, reply=reply, arrays=shapes)
        )

    def chunks() -> Iterator[Chunk]:
        for fill in fills:
            fill(chunk := Chunk())
            yield chunk

    return head, chunks()


class IncomingSweep:
    """Puts together what `cut_sweep` cut."""

    def __init__(self, head: keeping_pb2.Sweep) -> None:
        self._head, self._arrays = head, IncomingArrays(head.query.arrays)

    def add(self, chunk: Chunk) -> Sweep | None:
        """The sweep, once it is whole."""
        if (arrays := self._arrays.add(chunk)) is None:
            return None
        head = self._head
        query = _query(head.query, arrays) if head.HasField("query") else None
        plan = Plan(query, tuple(head.pulls), head.fresh, head.newcomers_only, draws=head.draws)
        keepers = tuple(from_message(key, KeeperKey) for key in head.keepers)
        spec = from_message(head.spec, FitSpec)
        return Sweep(head.job, head.number, head.analyst, spec, plan, head.began, keepers)


def _query(asked: stream_pb2.Request, arrays: Arrays) -> Query:
    reply = from_message(asked.reply, Layout)
    check_array_bytes("a reply", WORD_BYTES * reply.words)
    return Query(asked.step, from_message(asked.coding, Coding), arrays, reply)
