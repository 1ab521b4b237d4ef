"""Why a member is refused, or its call failed, in a sentence that says what to do."""

from datetime import UTC, datetime

import grpc

from splitfit_core.errors import InputError, SplitfitError
from splitfit_proto.transport.channels import proxy_to

ASK_AGAIN = "Ask the coordinator's operator for a new token (splitfit invite)."


class RefusedError(SplitfitError):
    """The coordinator does not accept this token or certificate. Trying again will not help."""


class StrangerError(SplitfitError):
    """What answers at the address is not the coordinator that we trust."""


def refuse_device_as_keeper(role: str) -> None:
    if role == "device":
        raise InputError(
            "a fleet's device cannot be a keeper; give it an ordinary token (splitfit invite NAME)."
        )


def our_time() -> str:
    return f"This machine's clock says {datetime.now(UTC):%Y-%m-%d %H:%M} UTC."


def explain(error: grpc.aio.AioRpcError, address: str) -> SplitfitError:
    code, details = error.code(), (error.details() or "").rstrip(".")
    if code == grpc.StatusCode.UNAUTHENTICATED:
        return RefusedError(f"the coordinator refused: {details}. {ASK_AGAIN}")
    if code == grpc.StatusCode.PERMISSION_DENIED:
        return RefusedError(f"the coordinator refused: {details}.")
    if proxy := proxy_to(address):
        address = f"{address} (through the proxy {proxy.address}, from {proxy.variable})"
    # gRPC gives a failed handshake no code of its own.
    if "certificate is not yet valid" in details:
        return SplitfitError(
            f"the certificate of the coordinator at {address} is not valid yet. {our_time()} "
            "If that is right, the coordinator's clock is or was ahead: its operator should set "
            "it, restart the coordinator, and replace any token from that time."
        )
    if "certificate has expired" in details and "CERTIFICATE_VERIFY_FAILED" in details:
        return SplitfitError(
            f"the certificate of the coordinator at {address} has expired. {our_time()} "
            "If that is right, the coordinator's clock is behind, and its operator should set it."
        )
    if "CERTIFICATE_VERIFY_FAILED" in details or "verification check failed" in details.lower():
        return StrangerError(
            f"the server at {address} is not the coordinator that issued the token, or it "
            "has since retired that CA and only a new token will do."
        )
    if code == grpc.StatusCode.DEADLINE_EXCEEDED:
        return SplitfitError(f"cannot reach the coordinator at {address}: no answer in time.")
    if code == grpc.StatusCode.UNAVAILABLE:
        cause = details.rpartition("last error: ")[2].removeprefix("UNKNOWN: ")
        return SplitfitError(f"cannot reach the coordinator at {address}: {cause}.")
    return SplitfitError(f"the coordinator at {address} answered: {details}.")
