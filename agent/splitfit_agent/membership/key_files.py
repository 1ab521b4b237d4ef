"""The files that hold a member's key: one while it joins, and one once it has enrolled."""

from pathlib import Path
from typing import TypeVar

import msgspec

from splitfit_core.errors import InputError
from splitfit_proto.transport import certificates
from splitfit_proto.transport.certificates import Key, key_from_pem
from splitfit_state.folder import cause, make_private, write_durably

JOINING_FILE_NAME = "joining.json"
FORMAT = 1
SUCCESSION_FORMAT = 2
"""Only for a member that has met a change of CA, so that others can go back a release."""


class _Versioned(msgspec.Struct):
    format: int


class Enrolled(_Versioned, omit_defaults=True):
    """One file, so that a crash cannot part a key from its certificate."""

    address: str
    ca: str
    certificate: str
    key: str
    successor: tuple[str, str] | None = None
    """The next CA, and the member's certificate from it."""
    retired: list[str] = []
    """The fingerprints of earlier CAs, by which their tokens are still recognised."""


class _Joining(_Versioned):
    invitation: str
    key: str


_Stored = TypeVar("_Stored", bound=_Versioned)


def joining_key(folder: Path, invitation: str) -> Key:
    """It is stored before the token is used, since a second try must bring the same key."""
    make_private(folder)
    path = folder / JOINING_FILE_NAME
    stored = read(path, _Joining)
    if stored is None or stored.invitation != invitation:
        key = certificates.key_to_pem(certificates.new_key())
        stored = _Joining(FORMAT, invitation, key.decode())
        write_durably(path, msgspec.json.encode(stored))
    try:
        return key_from_pem(stored.key.encode())
    except ValueError:
        raise damaged(path) from None


def read(path: Path, kind: type[_Stored]) -> _Stored | None:
    try:
        data = path.read_bytes()
        if (found := msgspec.json.decode(data, type=_Versioned).format) > SUCCESSION_FORMAT:
            raise InputError(f'"{path}" has format {found}; upgrade splitfit to read it.')
        return msgspec.json.decode(data, type=kind)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f'cannot read "{path}": {cause(error)}.') from None
    except (msgspec.DecodeError, UnicodeDecodeError):
        raise damaged(path) from None


def damaged(path: Path) -> InputError:
    return InputError(f'"{path}" is damaged; delete it, and enrol again with a new token.')
