"""gRPC's options for both ends, kept together because they must agree."""

import asyncio
import ipaddress
import os
import re
import socket
from contextlib import suppress
from typing import Any, TypeVar

import grpc
from cryptography import x509

from splitfit_core.errors import InputError
from splitfit_proto.transport.certificates import SERVER_NAME, Key, key_to_pem, to_pem
from splitfit_proto.transport.limits import CHUNK_BYTES, MAX_MESSAGE_BYTES
from splitfit_proto.transport.proxies import Proxy, proxy_for

# gRPC's own resolver asks only DNS and the hosts file, and misses what else the system knows, such
# as .local names. It has no option for this, and reads the variable once, on first use.
os.environ.setdefault("GRPC_DNS_RESOLVER", "native")

Options = list[tuple[str, int | str]]
_Sent = TypeVar("_Sent")

ADMITTED = "splitfit-admitted"
"""The header that tells a device to begin its check-in."""

MAX_BACKOFF_SECONDS = 5

# Often enough for a NAT that forgets an idle connection after a minute.
_PING_EVERY_MS = 30_000
_PING_TIMEOUT_MS = 20_000


def _both_ends() -> Options:
    return [
        ("grpc.keepalive_time_ms", _PING_EVERY_MS),
        # Which of these two ends a dead connection depends on gRPC's version.
        ("grpc.keepalive_timeout_ms", _PING_TIMEOUT_MS),
        ("grpc.http2.ping_timeout_ms", _PING_TIMEOUT_MS),
        ("grpc.keepalive_permit_without_calls", 1),
        # By default pings stop after two, on a stream that is silent during a long update.
        ("grpc.http2.max_pings_without_data", 0),
        ("grpc.max_send_message_length", MAX_MESSAGE_BYTES),
        ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
        # Left to itself, gRPC widens the window to megabytes. The coordinator would buffer that
        # much for each site, and on a slow link a ping would time out in the queue behind it.
        # The price of a fixed one: about this much, or one chunk, travels in a round trip.
        ("grpc.http2.bdp_probe", 0),
        ("grpc.http2.lookahead_bytes", 2 * CHUNK_BYTES),
    ]


def server_options() -> Options:
    return [
        *_both_ends(),
        # The server hangs up on a client that pings more often than this.
        ("grpc.http2.min_ping_interval_without_data_ms", _PING_EVERY_MS // 3),
        # Otherwise a second coordinator binds the same port, and takes half the agents.
        ("grpc.so_reuseport", 0),
    ]


def channel_options(address: str) -> Options:
    return [
        *_both_ends(),
        ("grpc.max_reconnect_backoff_ms", 1000 * MAX_BACKOFF_SECONDS),
        *_proxy_options(address),
        # Agents in one process each get a connection, and a backoff, of their own.
        ("grpc.use_local_subchannel_pool", 1),
        # The protocol decides what is sent again.
        ("grpc.enable_retries", 0),
    ]


def _proxy_options(address: str) -> Options:
    # Given grpc.http_proxy, gRPC would lay its own reading of no_proxy over ours, and drop a proxy
    # whose password holds an "@". So we dial the proxy, with what it turns that option into.
    options: Options = [("grpc.enable_http_proxy", 0)]
    if proxy := proxy_to(address):
        options.append(("grpc.http_connect_server", address))
        if proxy.authorization:
            header = f"Proxy-Authorization:{proxy.authorization}"
            options.append(("grpc.http_connect_headers", header))
    return options


def dial(
    address: str,
    ca: x509.Certificate,
    certificate: x509.Certificate,
    key: Key,
    successor: x509.Certificate | None = None,
) -> grpc.aio.Channel:
    """Mutual TLS with the server that `ca` or its `successor` vouches for, under any name."""
    roots = to_pem(ca) + (to_pem(successor) if successor else b"")
    credentials = grpc.ssl_channel_credentials(roots, key_to_pem(key), to_pem(certificate))
    options = [*channel_options(address), ("grpc.ssl_target_name_override", SERVER_NAME)]
    target = proxy.address if (proxy := proxy_to(address)) else address
    # Without a scheme, gRPC would take a host called "unix" for one.
    return grpc.aio.secure_channel(f"dns:///{target}", credentials, options)


def proxy_to(address: str) -> Proxy | None:
    return None if is_loopback(address) else proxy_for(address)


def split_address(address: str) -> tuple[str, int]:
    match = re.fullmatch(r"([\w.-]+|\[[\w:.%]+\]):(\d{1,5})", address, re.ASCII)
    if match is None or int(match[2]) > 65535:
        raise InputError(f'"{address}" is not HOST:PORT, such as example.org:7000 or [::1]:7000.')
    return match[1], int(match[2])


def is_loopback(address: str) -> bool:
    """Whether HOST:PORT is this machine, judged without a look-up."""
    host = address.rpartition(":")[0].strip("[]").rstrip(".").lower()
    with suppress(OSError, ValueError):
        host = socket.inet_ntoa(socket.inet_aton(host))  # "127.1" is 127.0.0.1
    try:
        ip = ipaddress.ip_address(host)
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")
    ip = getattr(ip, "ipv4_mapped", None) or ip
    return ip.is_loopback or ip.is_unspecified


async def write_if_open(call: grpc.aio.StreamStreamCall[_Sent, Any], message: _Sent) -> None:
    """A write fails only when the call has, and reading reports why."""
    with suppress(asyncio.InvalidStateError, grpc.aio.AioRpcError):
        await call.write(message)
