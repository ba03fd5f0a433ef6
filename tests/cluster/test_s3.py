"""Results in a bucket of a real S3 server, on the loopback of a host with no route out."""

import json
import shlex
import shutil
import time

import pytest

from tests.cluster.hosts import finish
from tests.harness.storage.faults import COMMANDS
from tests.support import HERE, assert_same_numbers, lagbench, read, wait_until, write_study

pytestmark = [
    pytest.mark.cluster,
    pytest.mark.skipif(not shutil.which("weed"), reason="needs SeaweedFS"),
]

KEY, SECRET, ENDPOINT = "tester", "not-a-secret", "http://127.0.0.1:8333"
CLIENT = (
    f"import pyarrow.fs as fs; s3 = fs.S3FileSystem(access_key={KEY!r}, secret_key={SECRET!r}, "
    f"region='us-east-1', endpoint_override={ENDPOINT!r}, allow_bucket_creation=True)"
)


class Store:
    def __init__(self, host, folder):
        self.host, self.folder = host, folder
        (folder / "data").mkdir()
        keys = [{"accessKey": KEY, "secretKey": SECRET}]
        identity = {"name": KEY, "credentials": keys, "actions": ["Admin", "Read", "Write", "List"]}
        (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
        host.env = {k: v for k, v in host.env.items() if not k.startswith("AWS_")} | {
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_ENDPOINT_URL": ENDPOINT,
        }
        self.start()

    def python(self, code):
        return self.host.run(f"python -c {shlex.quote(f'{CLIENT}; {code}')}")

    def start(self):
        self.host.start(
            f"echo $$ >{self.folder}/server; exec weed server -ip=127.0.0.1 -ip.bind=127.0.0.1 "
            f"-dir={self.folder}/data -s3 -s3.config={self.folder}/s3.json -s3.port.iceberg=0 "
            "-master.volumeSizeLimitMB=64 -volume.max=50 -master.electionTimeout=1s"
        )
        write = "s3.create_dir('bucket'); f = s3.open_output_stream('bucket/up')"
        write += "; f.write(b'1'); f.close()"
        wait_until(
            lambda: self.host.start(f"python -c {shlex.quote(f'{CLIENT}; {write}')}").wait() == 0
        )

    def stop(self):
        self.host.run(f"kill -KILL $(cat {self.folder}/server)")

    def parts(self, name):
        selector = f"fs.FileSelector('bucket/{name}/fits', allow_not_found=True)"
        return int(self.python(f"print(len(s3.get_file_info({selector})))"))

    def download(self, name):
        """Without lagbench's help."""
        (target := self.folder / "copies" / name).mkdir(parents=True)
        self.python(f"fs.copy_files('bucket/{name}', {str(target)!r}, source_filesystem=s3)")
        return target


@pytest.fixture
def store(host, tmp_path):
    return Store(host(), tmp_path)


def text_of(process):
    return open(f"/proc/self/fd/{process.output.fileno()}").read()  # noqa: PTH123


def test_a_study_outlives_a_kill_and_an_outage_and_has_one_writer(store, tmp_path):
    (gate := tmp_path / "gate").touch()
    study = write_study(tmp_path, {"toy": f"fault = 'dawdle'\nswitch = '{gate}'"}, 400)
    command = f"lagbench run {study} --out 's3://bucket/my study' --no-report"
    first = store.host.start(f"echo $$ >{tmp_path}/driver; exec {command}")
    wait_until(lambda: store.parts("my study") or first.poll() is not None)
    assert "another lagbench run is writing to s3://bucket/my study" in store.host.run(command, 2)
    assert "running" in store.host.run("lagbench status 's3://bucket/my study'")
    store.host.run(f"kill -KILL $(cat {tmp_path}/driver)")
    first.wait()

    before, second = store.parts("my study"), store.host.start(command)
    wait_until(lambda: store.parts("my study") > before or second.poll() is not None)
    store.stop()
    wait_until(lambda: "does not answer" in text_of(second))
    assert "does not answer" in store.host.run("lagbench status 's3://bucket/my study'", 1)
    gate.unlink()
    # Long enough for the run to doubt its lease.
    time.sleep(16)
    store.start()
    assert " 0 stored already" not in finish(second)

    lagbench("run", study, "--out", tmp_path / "local", "--no-report")
    copy = store.download("my study")
    assert len(read(copy)) == 400
    assert_same_numbers(copy, tmp_path / "local")
    assert not [*copy.glob("set-aside"), *copy.glob(".lease*")]
    assert store.host.run("ls") == ""


def test_every_command_reads_and_writes_a_bucket(store, tmp_path):
    """Full-size results, of which the workers write most."""
    run, study = store.host.run, write_study(tmp_path, {"toy": ""}, 240)
    study.write_text(
        study.read_text().replace('"0:40:4"', '"0:40:0.05"').replace("= 3 }", "= 14 }")
    )
    run(f"lagbench run {study} --shard 1/2 --out s3://bucket/one --no-report")
    lagbench("run", study, "--shard", "2/2", "--out", tmp_path / "two", "--no-report")
    one, whole = (f"'s3://bucket/{k}?endpoint_override={ENDPOINT}'" for k in ("one", "all"))
    merged = run(f"AWS_ENDPOINT_URL= lagbench merge {one} {tmp_path}/two --out {whole}")
    assert "Report: s3://bucket/all/report/index.html" in merged
    assert "0 fits to do" in run(f"lagbench run {study} --out s3://bucket/all --no-report")
    assert "identical" in run(
        "lagbench replay s3://bucket/all --dgp dgp1 --estimator toy --replicate 4 --trust"
    )
    code = "import harness; print(harness.open_results('s3://bucket/all').errors.count_rows())"
    assert run(f'python -c "{code}"') == "480\n"

    lagbench("run", study, "--out", tmp_path / "local", "--no-report")
    copy = store.download("all")
    assert_same_numbers(copy, tmp_path / "local")
    assert "<html" in (copy / "report" / "index.html").read_text()

    victim = next((copy / "errors").iterdir()).name
    store.python(f"s3.delete_file('bucket/all/errors/{victim}')")
    assert "s3://bucket/all/set-aside" in run(
        f"lagbench run {study} --out s3://bucket/all --no-report"
    )
    assert "finished; 240 fits" in run("lagbench status s3://bucket/all")

    for prefix, out, message in [
        ("", "s3://absent/study", "no such bucket"),
        ("", "s3://bucket/up", "it is a file"),
        ("AWS_SECRET_ACCESS_KEY=wrong", "s3://bucket/new", "S3 refused"),
        ("AWS_ENDPOINT_URL=http://127.0.0.1:9", "s3://bucket/new", "does not answer"),
    ]:
        (line,) = run(f"{prefix} lagbench run {study} --out {out}", 2).splitlines()
        assert message in line
    assert run("ls") == ""


def test_each_operation_fails_in_each_way(store, tmp_path):
    jobs = []
    for command in COMMANDS:
        (tmp_path / command).mkdir()
        arguments = f"{tmp_path / command} s3://bucket/{command} {command}"
        script = f"cd {HERE.parent} && python -m tests.harness.storage.faults {arguments}"
        jobs.append(store.host.start(script))
    for job in jobs:
        print(counts := finish(job, seconds=3000).splitlines()[-1])
        assert int(counts.split()[2]) > 100


@pytest.fixture
def behave(store, tmp_path):
    """Puts a proxy before the server, and gives a function that sets its rules."""

    def set_rules(**rules):
        (tmp_path / "rules.json").write_text(json.dumps(rules))

    set_rules()
    store.host.start(f"python {HERE}/cluster/s3_proxy.py {tmp_path}/rules.json 8334 8333")
    wait_until(lambda: store.host.start("echo >/dev/tcp/127.0.0.1/8334").wait() == 0)
    store.host.env["AWS_ENDPOINT_URL"] = "http://127.0.0.1:8334"
    return set_rules


def test_keys_for_one_prefix_and_a_busy_server_serve_every_command(store, behave, tmp_path):
    run, study = store.host.run, write_study(tmp_path, {"toy": ""})
    behave(prefix="my/study/")
    assert "S3 refused" in run(f"lagbench run {study} --out s3://bucket/other", 2)
    run(f"lagbench run {study} --out s3://bucket/my/study --no-report")
    behave(prefix="my/study/", busy=3)
    assert "finished; 4 fits" in run("lagbench status s3://bucket/my/study")
    resumed = run(f"lagbench run {study} --replicates 5 --out s3://bucket/my/study")
    assert "1 fits to do" in resumed and "Report: s3://bucket/my/study/report" in resumed


@pytest.mark.parametrize("request_refused", ["uploads", "partNumber=2"])
def test_a_failed_upload_in_parts_leaves_the_old_object(store, behave, request_refused):
    def python(code, expect=0):
        start = "from harness.storage.location import locate; file = locate('s3://bucket/a b/c')"
        return store.host.run(f"python -c {shlex.quote(f'{start}; {code}')}", expect)

    python("file.write_bytes(b'1' * (25 << 20))")
    behave(refuse=request_refused)
    assert "S3 refused" in python("file.write_bytes(b'2' * (26 << 20))", expect=1)
    whole = "print(file.read_bytes() == b'1' * (25 << 20), [k.name for k in file.parent.glob('*')])"
    assert python(whole) == "True ['c']\n"


UPLOADING = """
from concurrent.futures import ThreadPoolExecutor
from harness.storage.location import locate
from harness.storage.lock import lease_of, locked

folder = locate("s3://bucket/study")
with locked(folder), ThreadPoolExecutor(16) as threads:
    uploads = [threads.submit((folder / f"held-{k}").write_bytes, b"1") for k in range(16)]
    renewals = set()
    while not any(upload.done() for upload in uploads):
        renewals.add(lease_of(folder).path.stat().st_mtime)
print(len(renewals))
"""


def test_the_lease_is_renewed_while_uploads_are_under_way(store, behave):
    behave(hold=12)
    assert int(store.host.run(f"python -c {shlex.quote(UPLOADING)}")) >= 3
