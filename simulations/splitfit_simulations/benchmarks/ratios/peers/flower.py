"""Flower's `start_server`, without TLS, with clients that return the parameters they were sent.

The arguments are the counts of clients, numbers and rounds.
"""

import json
import multiprocessing
import socket
import sys
import time
from itertools import pairwise
from typing import Any

import flwr
import numpy as np


class Echo(flwr.client.NumPyClient):  # type: ignore[misc]
    def fit(self, parameters: Any, config: Any) -> Any:
        return parameters, 1, {}


def attend(address: str) -> None:
    flwr.client.start_client(server_address=address, client=Echo().to_client(), insecure=True)


def seconds(clients: int, numbers: int, rounds: int) -> list[float]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["flwr"])
    processes = [context.Process(target=attend, args=[address]) for _ in range(clients)]
    ends = []

    def note_end(round: int, parameters: Any, config: Any) -> None:
        if round == 0:  # The server is listening.
            for process in processes:
                process.start()
        else:
            ends.append(time.perf_counter())

    strategy = flwr.server.strategy.FedAvg(
        fraction_evaluate=0,
        min_fit_clients=clients,
        min_available_clients=clients,
        initial_parameters=flwr.common.ndarrays_to_parameters([np.ones(numbers)]),
        evaluate_fn=note_end,
        accept_failures=False,
    )
    config = flwr.server.ServerConfig(num_rounds=rounds + 1)
    try:
        flwr.server.start_server(server_address=address, config=config, strategy=strategy)
    finally:
        for process in filter(lambda process: process.pid, processes):
            process.kill()
    return [end - start for start, end in pairwise(ends)]


if __name__ == "__main__":
    print(json.dumps({"seconds": seconds(*map(int, sys.argv[1:]))}))
