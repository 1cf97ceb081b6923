"""Builds a spec, pushes it with a canary while printing p3d's events, and rolls it back.

    pip install -r examples/python/requirements.txt
    python -m grpc_tools.protoc -I proto --python_out=examples/python --pyi_out=examples/python \
        --grpc_python_out=examples/python proto/p3/v1/*.proto
    python examples/python/rollout.py unix:$XDG_RUNTIME_DIR/p3d/p3d.sock full local

The devices must run a release already, so that there is one to go back to.
"""

import argparse
import sys
import uuid
from collections.abc import Iterable

import grpc
from google.protobuf.duration_pb2 import Duration

from p3.v1 import control_pb2 as api
from p3.v1.control_pb2_grpc import ControlServiceStub


def follow(events: Iterable[api.Event], request_id: str) -> None:
    """Prints the steps of one rollout, until it has ended."""
    ended = (api.ROLLOUT_STATE_SUCCEEDED, api.ROLLOUT_STATE_FAILED, api.ROLLOUT_STATE_REVERTED)
    for event in events:
        if event.progress.request_id == request_id:
            move = event.progress.move
            print(f"  {move.device}: {api.MoveState.Name(move.state)}")
        elif event.rollout.request_id == request_id:
            print(
                f"rollout {event.rollout.generation}: {api.RolloutState.Name(event.rollout.state)}"
            )
            if event.rollout.state in ended:
                return
        elif event.missed:
            print(f"{event.missed} events were missed")
            return


def run(daemon: ControlServiceStub, spec: str, devices: api.Selection) -> int:
    build = daemon.Build(api.BuildRequest(spec=spec))
    for found in [*build.diagnostics, *build.case_errors]:
        print(f"{found.file!r}:{found.line}: {found.code} {found.message!r}", file=sys.stderr)
    if not build.ok or build.case_errors:
        return 1
    print(f"built {build.release[:12]}")

    # Once the headers have come, no event is missed. With an id, a repeated call acts once.
    events = daemon.WatchEvents(api.WatchEventsRequest())
    events.initial_metadata()
    canary = api.Canary(devices=1, watch=Duration(seconds=1))
    options = api.RolloutOptions(request_id=str(uuid.uuid4()), canary=canary)
    request = api.PushRequest(spec=spec, release=build.release, devices=devices, options=options)
    push = daemon.Push.future(request)

    def stop_if_refused(call: "grpc.Future[api.Rollout]") -> None:
        if call.exception():
            events.cancel()

    push.add_done_callback(stop_if_refused)
    try:
        follow(events, options.request_id)
    finally:
        events.cancel()
        push.result()

    for move in daemon.Rollback(api.RollbackRequest(devices=devices)).moves:
        print(f"{move.device} is back on {move.release[:12]}")
    return 0


def main() -> int:
    parser = argparse.ArgumentParser(description="Push a spec with a canary, and roll it back.")
    parser.add_argument("server", help="HOST:PORT or unix:PATH")
    parser.add_argument("spec")
    parser.add_argument("device", nargs="+")
    arguments = parser.parse_args()
    # Without this option gRPC sends a Unix socket's path as the host name, which is refused.
    options = [("grpc.default_authority", "localhost")]
    with grpc.insecure_channel(arguments.server, options) as channel:
        try:
            devices = api.Selection(names=arguments.device)
            return run(ControlServiceStub(channel), arguments.spec, devices)
        except grpc.RpcError as error:
            print(f"{error.code().name}: {error.details()}", file=sys.stderr)
            return 1


if __name__ == "__main__":
    sys.exit(main())
