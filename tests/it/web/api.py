"""Holds a running daemon's API against other tools. Usage: api.py URL CHECK"""

import json
import subprocess
import sys
import time
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener

from jsonschema import Draft202012Validator
from openapi_spec_validator import validate

URL = sys.argv[1].rstrip("/")
JSON = "application/json"


def send(method, path, body=None):
    data = None if body is None else json.dumps(body).encode()
    try:
        return build_opener(ProxyHandler({})).open(Request(URL + path, data, method=method))
    except HTTPError as refusal:
        return refusal


def get(path):
    return json.load(send("GET", f"/api/v1/{path}"))


def wait_until(holds):
    deadline = time.monotonic() + 90
    while not holds():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.2)


def closed(schema):
    """The same schema, with no room for a key that it does not describe."""
    if not isinstance(schema, dict):
        return schema
    inner = {key: closed(value) for key, value in schema.items()}
    return {"additionalProperties": False, **inner} if "properties" in schema else inner


def try_operation(spec, method, path, operation):
    def check(value, schema):
        whole = closed({**schema, "components": spec["components"]})
        Draft202012Validator(whole).validate(value)

    required = [p for p in operation.get("parameters", []) if p.get("required")]
    examples = {p["name"]: p["example"] for p in required}
    target = path.format(**examples) if "{" in path else f"{path}?{urlencode(examples)}"
    sent = operation.get("requestBody", {}).get("content", {}).get(JSON)
    if sent:
        check(sent["example"], sent["schema"])
    answer = send(method.upper(), target, sent and sent["example"])
    if path.endswith(("/meter", "/bms")):
        # Well formed, but the demo has devices for these.
        refusal = json.load(answer)
        assert answer.status == 422 and "pushed" in refusal["error"], refusal
        check(refusal, {"$ref": "#/components/schemas/Error"})
        return
    assert str(answer.status) in operation["responses"], (target, answer.read())
    for kind, content in operation["responses"][str(answer.status)].get("content", {}).items():
        assert answer.headers.get_content_type() == kind, target
        if kind == JSON:
            check(json.load(answer), content["schema"])
        elif kind == "text/event-stream":
            event = json.loads(answer.readline().removeprefix(b"data: "))
            check(event, {"$ref": "#/components/schemas/Status"})


def described():
    spec = get("openapi.json")
    validate(spec)
    # Lists and objects that are empty would prove nothing.
    wait_until(lambda: get("plan")["slots"] and get("events")["events"])
    send("PUT", "/api/v1/override", {"action": "hold", "duration_s": 600})
    wait_until(lambda: get("status")["control"]["override"])
    for path, operations in spec["paths"].items():
        for method, operation in operations.items():
            try_operation(spec, method, path, operation)

    now = int(time.time())
    slot = {"start": now - 3600, "end": now + 7200, "buy": 7.5, "sell": 0}
    assert send("PUT", "/api/v1/prices", {"slots": [slot], "valid_for_s": 600}).status == 204
    wait_until(lambda: get("outlook")["prices"][0]["buy"] == 7.5)
    assert send("PUT", "/api/v1/prices", {"slots": [slot], "valid_for_s": 1}).status == 204
    wait_until(lambda: get("outlook")["prices"][0]["buy"] < 1)


def metrics():
    wanted = [b'wattloop_power_watts{signal="grid"}', b'wattloop_device_signal{device="<img']
    wait_until(lambda: all(sample in send("GET", "/metrics").read() for sample in wanted))
    text = send("GET", "/metrics").read()
    subprocess.run(["promtool", "check", "metrics"], input=text, check=True)


{"described": described, "metrics": metrics}[sys.argv[2]]()
