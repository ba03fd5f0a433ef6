"""What we send to an S3 server, and say of its answers. The server is a mock on this machine."""

import os
import ssl
import subprocess
import sys
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest

from tests.support import need_tools

UPLOAD = """import sys
from harness.storage.location import locate
locate(f"s3://bucket/key?endpoint_override={sys.argv[1]}").write_bytes(b"content")"""


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_PUT(self):
        self.server.requests.append({key.lower() for key in self.headers})
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, code = self.server.answer
        body = f"<Error><Code>{code}</Code><Message>no</Message></Error>".encode() if code else b""
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    need_tools("openssl")
    folder = tmp_path_factory.mktemp("tls")
    command = (
        "openssl req -x509 -newkey rsa:2048 -nodes -keyout key -out certificate -subj /CN=mock"
    )
    subprocess.run(
        [*command.split(), "-addext", "subjectAltName=IP:127.0.0.1"], cwd=folder, check=True
    )
    return folder / "certificate"


@contextmanager
def serving(certificate, answer):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, certificate.with_name("key"))
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        server.requests, server.answer = [], answer
        Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def upload(certificate, answer=(200, ""), trusted=True):
    """The error that it gives, and each request's headers."""
    variables = {
        k: x for k, x in os.environ.items() if "AWS_" not in k and "PROXY" not in k.upper()
    }
    variables |= {"AWS_ACCESS_KEY_ID": "a", "AWS_SECRET_ACCESS_KEY": "b"}
    variables |= {"AWS_EC2_METADATA_DISABLED": "true"}
    variables |= {"AWS_CA_BUNDLE": str(certificate)} if trusted else {}
    with serving(certificate, answer) as server:
        command = [sys.executable, "-c", UPLOAD, f"127.0.0.1:{server.server_port}"]
        done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=100)
    return done.stderr, server.requests


def test_an_upload_has_no_checksum_trailer(certificate):
    error, (headers,) = upload(certificate)
    assert not error and "x-amz-trailer" not in headers


@pytest.mark.parametrize(
    "answer", [(301, "PermanentRedirect"), (400, "AuthorizationHeaderMalformed")]
)
def test_a_wrong_region_is_named(certificate, answer):
    assert "has this bucket in another region" in upload(certificate, answer)[0].splitlines()[-1]


@pytest.mark.slow
def test_a_certificate_that_is_not_trusted_is_named(certificate):
    error, requests = upload(certificate, trusted=False)
    assert "certificate that is not trusted" in error.splitlines()[-1] and not requests
