"""Start Ray as on a busy node, where another program gets its client port if the system offers it.

python port_thief.py PROGRAM ARGUMENTS...
"""

import os
import re
import socket
import sys

ATTEMPTS = 400_000  # The system picks among about 14,000 ports.

wanted = int(re.search(r"--ray-client-server-port=(\d+)", " ".join(sys.argv))[1])
for attempt in range(ATTEMPTS):
    thief = socket.socket()
    thief.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, attempt % 2)
    thief.bind(("", 0))
    if thief.getsockname()[1] == wanted:
        thief.listen()
        thief.set_inheritable(True)
        break
    thief.close()
os.execv(sys.argv[1], sys.argv[1:])
