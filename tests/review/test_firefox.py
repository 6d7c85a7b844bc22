"""The review page in Firefox. Playwright cannot drive a stock build, so this speaks Marionette."""

import json
import shutil
import socket
import subprocess
import time

import pytest

import jaxlink as jl

FIREFOX = shutil.which("firefox-esr")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not FIREFOX, reason="needs Firefox ESR")]


def eventually(look):
    deadline = time.monotonic() + 60
    while not (found := look()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return found


def reply(stream):
    """A message is its length, a colon, and JSON."""
    length = b"".join(iter(lambda: stream.read(1) or b":", b":"))
    return json.loads(stream.read(int(length)))


@pytest.fixture
def firefox(tmp_path):
    """Sends a WebDriver command to a Firefox that downloads to `tmp_path`."""
    settings = {
        "marionette.port": 0,  # any that is free
        "network.dns.disabled": True,  # Firefox would look for updates.
        "network.proxy.type": 0,
        "browser.download.folderList": 2,
        "browser.download.dir": str(tmp_path),
        "browser.download.alwaysOpenPanel": False,
    }
    (profile := tmp_path / "profile").mkdir()
    lines = [f'user_pref("{name}", {json.dumps(value)});' for name, value in settings.items()]
    (profile / "user.js").write_text("\n".join(lines))
    process = subprocess.Popen([FIREFOX, "--headless", "--marionette", "--profile", profile])
    try:
        announced = profile / "MarionetteActivePort"
        port = int(eventually(lambda: announced.exists() and announced.read_text()))
        with socket.create_connection(("127.0.0.1", port), 60) as own, own.makefile("rb") as stream:

            def send(command, **parameters):
                message = json.dumps([0, 0, f"WebDriver:{command}", parameters])
                own.sendall(f"{len(message)}:{message}".encode())
                *_, error, result = reply(stream)
                assert not error
                return result

            reply(stream)
            send("NewSession")
            yield send
    finally:
        process.terminate()
        process.wait()


def test_a_change_after_a_reload_and_a_second_save(plan, firefox, tmp_path):
    jl.write_review(plan, path := tmp_path / "review.html", ["name"])
    for keys in ("mmnsk", "g2\ue007umsk"):  # with WebDriver's code for Enter
        firefox("Navigate", url=path.as_uri())
        presses = [{"type": way, "value": key} for key in keys for way in ("keyDown", "keyUp")]
        firefox("PerformActions", actions=[{"type": "key", "id": "keys", "actions": presses}])
    eventually(lambda: sum(file.stat().st_size > 0 for file in tmp_path.glob("answers-*.csv")) == 2)
    table = jl.collect(plan, list(tmp_path.glob("answers-*.csv")))
    assert table.sort_values("review_order")["is_match"].dropna().tolist() == [1, 0.5, 0, 1]
