"""Run a program as `nobody`: Postgres refuses to run as root.

It keeps one capability, that of passing file modes. So it reaches its binaries and data under
root's private folders, and no folder has to be opened to other users.

Usage: python unprivileged.py PROGRAM [ARGUMENT...]
"""

import ctypes
import os
import pwd
import sys

USER = "nobody"

_PR_SET_SECUREBITS = 28
_SECBIT_NO_SETUID_FIXUP = 4
_PR_CAP_AMBIENT = 47
_PR_CAP_AMBIENT_RAISE = 2
_CAPABILITY_VERSION_3 = 0x20080522
_CAP_DAC_OVERRIDE = 1


def _checked(result: int) -> None:
    if result:
        cause = os.strerror(ctypes.get_errno())
        sys.exit(f"cannot give up root ({cause}); run as an ordinary user, or set DATABASE_URL")


def main(command: list[str]) -> None:
    libc = ctypes.CDLL(None, use_errno=True)
    account = pwd.getpwnam(USER)
    _checked(libc.prctl(_PR_SET_SECUREBITS, _SECBIT_NO_SETUID_FIXUP, 0, 0, 0))
    os.setgroups([])
    os.setgid(account.pw_gid)
    os.setuid(account.pw_uid)
    kept = 1 << _CAP_DAC_OVERRIDE
    header = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0)
    _checked(libc.capset(header, (ctypes.c_uint32 * 6)(kept, kept, kept, 0, 0, 0)))
    _checked(libc.prctl(_PR_CAP_AMBIENT, _PR_CAP_AMBIENT_RAISE, _CAP_DAC_OVERRIDE, 0, 0))
    os.execv(command[0], command)


if __name__ == "__main__":
    main(sys.argv[1:])
