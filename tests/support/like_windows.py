"""Runs Python without what Windows lacks: `python like_windows.py -m MODULE ARGS`, or `-c CODE ARGS`.

`sys.platform` stays as it is, because the standard library would look for Windows' own modules.
"""

import os
import runpy
import select
import signal
import sys
from pathlib import Path

MODULES = ["fcntl", "grp", "pty", "pwd", "resource", "syslog", "termios", "tty"]
ATTRIBUTES = {
    os: "pread pwrite fork killpg getuid geteuid fchmod mkfifo statvfs getloadavg O_NONBLOCK O_CLOEXEC",
    select: "poll epoll",
    signal: "SIGALRM SIGHUP SIGKILL SIGPIPE SIGQUIT SIGUSR1 SIGUSR2 SIGWINCH alarm pause pthread_sigmask",
}


def refuse_to_remove_an_open_file(event, arguments):
    if event == "shutil.rmtree" or (event in ("os.remove", "os.rename") and arguments[-1] == -1):
        path = Path(os.fsdecode(arguments[0])).resolve()
        opened = (each.resolve() for each in Path("/proc/self/fd").glob("*"))
        # Python has its own way with temporary files on Windows.
        if not path.name.startswith("tmp") and any(
            each.is_relative_to(path) and each.is_file() for each in opened
        ):
            print(f"{path} is in use", file=sys.stderr, flush=True)
            os._exit(32)


if __name__ == "__main__":
    del sys.path[0]
    sys.modules.update(dict.fromkeys(MODULES))
    for module, names in ATTRIBUTES.items():
        for name in names.split():
            vars(module).pop(name, None)
    sys.stdout.reconfigure(encoding="cp1252", newline="\r\n")
    sys.addaudithook(refuse_to_remove_an_open_file)
    _, option, target, *sys.argv[1:] = sys.argv
    if option == "-m":
        runpy.run_module(target, run_name="__main__")
    else:
        exec(target)
