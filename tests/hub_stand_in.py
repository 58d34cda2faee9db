"""A loopback server that answers as the Hugging Face Hub does, for the real huggingface_hub client.

with HubStandIn() as hub:
    hub.add("owner/model", folder)
    hub.use(monkeypatch, tmp_path)                        # in this process
    subprocess.run(..., env=hub.environment(tmp_path))    # or in another
"""

import hashlib
import json
import os
import re
import socket
import threading
from contextlib import suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

from huggingface_hub import constants

INFO = re.compile(r"/api/models/(?P<repo>[^/]+/[^/]+)(/revision/(?P<revision>[^/]+))?")
FILE = re.compile(r"/(?P<repo>[^/]+/[^/]+)/resolve/(?P<revision>[^/]+)/(?P<name>.+)")


@dataclass
class Request:
    method: str
    path: str
    range: str | None
    token: str | None
    sent: int = 0  # bytes of the answer's body


class HubStandIn:
    """Serves folders as repositories. As on the Hub, weights are redirected to a second origin."""

    def __init__(self):
        self.requests = []
        self.gates = {}  # repository: the token that opens it
        self.status = None  # answer every request with this error
        self.cuts = {}  # file name: for each of its next downloads, the bytes sent before the line drops
        self.ranges = True  # whether to honour Range
        self.revisions = {}  # repository: {revision or commit: commit}
        self.commits = {}  # commit: {file name: content}
        self._servers = [ThreadingHTTPServer(("127.0.0.1", 0), _Handler) for _ in range(2)]
        self.url, self.storage_url = (f"http://127.0.0.1:{server.server_port}" for server in self._servers)

    def __enter__(self):
        for server in self._servers:
            server.hub = self
            threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *error):
        for server in self._servers:
            server.shutdown()
            server.server_close()

    def add(self, repo, folder, revision="main"):
        """Commits what the folder holds now, and returns the commit."""
        paths = sorted(path for path in folder.rglob("*") if path.is_file())
        files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
        commit = hashlib.sha1(f"{repo} {len(self.commits)}".encode()).hexdigest()
        self.commits[commit] = files
        self.revisions.setdefault(repo, {}).update({revision: commit, commit: commit})
        return commit

    def downloads(self, suffix=""):
        """The requests that were answered with bytes of a file whose name ends so."""
        return [r for r in self.requests if r.sent and FILE.fullmatch(r.path) and r.path.endswith(suffix)]

    def use(self, monkeypatch, home):
        point_client(monkeypatch, home, self.url)

    def environment(self, home):
        kept = {name: value for name, value in os.environ.items() if not name.startswith(("HF_", "HUGGING"))}
        return kept | {"HF_ENDPOINT": self.url, "HF_HOME": str(home), "NO_PROXY": "127.0.0.1"}


def point_client(monkeypatch, home, endpoint=None):
    """Gives this process's client a scratch cache and no token. It reads the environment only on import."""
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(home / "hub"))
    monkeypatch.setattr(constants, "HF_TOKEN_PATH", str(home / "token"))
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
    monkeypatch.delenv("HF_TOKEN", raising=False)
    monkeypatch.delenv("HUGGING_FACE_HUB_TOKEN", raising=False)
    if endpoint:
        template = endpoint + "/{repo_id}/resolve/{revision}/{filename}"
        monkeypatch.setattr(constants, "ENDPOINT", endpoint)
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)


def closed_port_url():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"http://127.0.0.1:{listener.getsockname()[1]}"


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        hub, path = self.server.hub, urlsplit(self.path).path
        token = self.headers.get("Authorization", "").removeprefix("Bearer ") or None
        self.record = Request(self.command, path, self.headers.get("Range"), token)
        hub.requests.append(self.record)
        if hub.status:
            return self.answer(hub.status)
        route = INFO.fullmatch(path) or FILE.fullmatch(path)
        if not route:
            return self.answer(404)
        repo = route["repo"]
        if repo not in hub.revisions:  # without a token, the Hub does not tell missing from private
            return self.answer(404, {"X-Error-Code": "RepoNotFound"}) if token else self.answer(401)
        commit = hub.revisions[repo].get(unquote(route["revision"] or "main"))
        if not commit:
            return self.answer(404, {"X-Error-Code": "RevisionNotFound"})
        if route.re is INFO:
            siblings = [{"rfilename": name} for name in hub.commits[commit]]
            return self.answer(
                200, {}, json.dumps({"id": repo, "sha": commit, "siblings": siblings}).encode()
            )
        return self.serve_file(hub, repo, commit, unquote(route["name"]))

    do_HEAD = do_GET

    def serve_file(self, hub, repo, commit, name):
        at_front = hub.url.endswith(f":{self.server.server_port}")
        if at_front and repo in hub.gates and self.record.token != hub.gates[repo]:
            return self.answer(403 if self.record.token else 401, {"X-Error-Code": "GatedRepo"})
        headers = {"X-Repo-Commit": commit}
        content = hub.commits[commit].get(name)
        if content is None:
            return self.answer(404, headers | {"X-Error-Code": "EntryNotFound"})
        if at_front and name.endswith(".safetensors"):
            headers["X-Linked-Etag"] = f'"{hashlib.sha256(content).hexdigest()}"'
            headers["X-Linked-Size"] = len(content)
            return self.answer(302, headers | {"Location": hub.storage_url + self.path})
        headers["ETag"] = f'"{hashlib.sha1(content).hexdigest()}"'
        cut = hub.cuts[name].pop(0) if self.command == "GET" and hub.cuts.get(name) else None
        if not (hub.ranges and self.record.range):
            return self.answer(200, headers, content, cut)
        first, last = self.record.range.removeprefix("bytes=").split("-")
        part = content[int(first) : int(last) + 1 if last else None]
        headers["Content-Range"] = f"bytes {first}-{int(first) + len(part) - 1}/{len(content)}"
        return self.answer(206, headers, part, cut) if part else self.answer(416)

    def answer(self, status, headers=None, body=b"", cut=None):
        self.send_response(status)
        for name, value in ((headers or {}) | {"Content-Length": len(body)}).items():
            self.send_header(name, str(value))
        body = body[:cut] if self.command == "GET" else b""
        self.record.sent = len(body)
        with suppress(ConnectionError):  # a client may hang up once it has what it wants
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *arguments):
        pass
