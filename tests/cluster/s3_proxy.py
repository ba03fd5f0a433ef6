"""A proxy before an S3 server, which behaves as AWS can.

    python s3_proxy.py RULES.json PORT SERVER_PORT

The rules are read for each request:

    prefix   allow only keys under it, as a policy for bucket/prefix* does; a missing key gets 403
    busy     answer 503 so many times to each request before passing it on
    refuse   answer 403 to any request whose query has this text
    hold     delay the uploads of objects named held-* by so many seconds
"""

import json
import sys
import time
from collections import Counter
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, unquote, urlsplit

turned_down = Counter()


class Proxy(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def answer(self, status, headers, body):
        self.send_response_only(status)
        headers = {k: v for k, v in headers if k.lower() != "transfer-encoding"}
        for item in ({"Content-Length": str(len(body))} | headers).items():
            self.send_header(*item)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else body)

    def fail(self, status, code):
        self.answer(status, [], f"<Error><Code>{code}</Code><Message/></Error>".encode())

    def body(self):
        if "chunked" not in self.headers.get("Transfer-Encoding", ""):
            return self.rfile.read(int(self.headers.get("Content-Length", 0)))
        chunks = []
        while not chunks or chunks[-1]:
            chunks.append(self.rfile.read(int(self.rfile.readline(), 16)))
            self.rfile.readline()
        return b"".join(chunks)

    def serve(self):
        rules, body = json.loads(Path(sys.argv[1]).read_text()), self.body()
        address, request = urlsplit(self.path), (self.command, self.path)
        key = unquote(address.path).removeprefix("/bucket").lstrip("/")
        key = key or parse_qs(address.query).get("prefix", [""])[0]
        if not key.startswith(rules.get("prefix", "")) or rules.get("refuse", "?") in address.query:
            return self.fail(403, "AccessDenied")
        if turned_down[request] < rules.get("busy", 0):
            turned_down[request] += 1
            return self.fail(503, "SlowDown")
        turned_down[request] = 0
        time.sleep(rules.get("hold", 0) * (self.command == "PUT" and "/held-" in key))
        server = HTTPConnection("127.0.0.1", int(sys.argv[3]))
        headers = {k: v for k, v in self.headers.items() if k.lower() != "transfer-encoding"}
        server.request(self.command, self.path, body, headers)
        reply = server.getresponse()
        if reply.status == 404 and "prefix" in rules:
            return self.fail(403, "AccessDenied")
        return self.answer(reply.status, reply.getheaders(), reply.read())

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def log_message(self, *args):
        pass


if __name__ == "__main__":
    ThreadingHTTPServer.request_queue_size = 64
    ThreadingHTTPServer(("127.0.0.1", int(sys.argv[2])), Proxy).serve_forever()
