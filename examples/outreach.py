"""An API of campaigns, sequences and sends, kept apart per workspace, in memory.

    python examples/outreach.py embedded        # with Nimbus inside, on port 8080
    python examples/outreach.py behind-proxy    # on port 9000, for nginx.conf or the Caddyfile

It checks no credential itself. Either way, the built-in route rules enforce the scopes, and the
workspace arrives in X-Auth-Workspace-Id.
"""

import argparse
import secrets
import signal
from collections import defaultdict
from typing import Any

import trio
from hypercorn import Config
from hypercorn.trio import serve
from quart import Blueprint, Quart, abort, g, request
from quart_trio import QuartTrio

from nimbus import open_nimbus

Item = dict[str, Any]
WRITABLE = "<any(campaigns, sequences):kind>"
READABLE = "<any(campaigns, sequences, sends):kind>"


def create_app(app_class: type[Quart] = QuartTrio) -> Quart:
    stored: dict[tuple[str, str], dict[str, Item]] = defaultdict(dict)
    api = Blueprint("outreach", __name__)

    @api.url_value_preprocessor
    def take_the_workspace_from_nimbus(_: str | None, ids: dict[str, Any] | None) -> None:
        (ids or {}).pop("workspace_id", None)
        g.workspace_id = request.headers.get("X-Auth-Workspace-Id") or abort(401)

    def add(kind: str, **fields: str) -> Item:
        item = {"id": secrets.token_hex(8), "workspace_id": g.workspace_id, **fields}
        stored[g.workspace_id, kind][item["id"]] = item
        return item

    async def text_field(name: str) -> str:
        body = await request.get_json(force=True)
        value = body.get(name) if isinstance(body, dict) else None
        return value if isinstance(value, str) and value else abort(400, f"{name}: is required.")

    @api.get(f"/{READABLE}/")
    async def list_items(kind: str) -> Item:
        return {"results": list(stored[g.workspace_id, kind].values()), "next_cursor": None}

    @api.get(f"/{READABLE}/<item_id>/")
    async def read_item(kind: str, item_id: str) -> Item:
        return stored[g.workspace_id, kind].get(item_id) or abort(404)

    @api.post(f"/{WRITABLE}/")
    async def create_item(kind: str) -> tuple[Item, int]:
        return add(kind, name=await text_field("name")), 201

    @api.delete(f"/{WRITABLE}/<item_id>/")
    async def delete_item(kind: str, item_id: str) -> tuple[str, int]:
        await read_item(kind, item_id)
        del stored[g.workspace_id, kind][item_id]
        return "", 204

    @api.post("/campaigns/<item_id>/launch/")
    async def launch_campaign(item_id: str) -> tuple[Item, int]:
        """Records a send. It mails nothing."""
        campaign = await read_item("campaigns", item_id)
        return add("sends", campaign_id=campaign["id"], to=await text_field("to")), 201

    app = app_class(__name__, static_folder=None)
    app.url_map.strict_slashes = False
    app.register_blueprint(api, url_prefix="/api/v1")
    app.register_blueprint(api, url_prefix="/api/v1/workspaces/<workspace_id>", name="by_url")
    return app


async def main(mode: str, port: int | None) -> None:
    config = Config()
    # Behind a proxy it believes the X-Auth headers, so only the proxy may be able to reach it.
    config.bind = [f"127.0.0.1:{port or (8080 if mode == 'embedded' else 9000)}"]
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:

        async def told_to_stop() -> None:
            await anext(signals)

        if mode == "embedded":
            async with open_nimbus() as nimbus:
                await serve(nimbus.guard(create_app()), config, shutdown_trigger=told_to_stop)
        else:
            await serve(create_app(), config, shutdown_trigger=told_to_stop)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("mode", choices=["embedded", "behind-proxy"])
    parser.add_argument("--port", type=int)
    arguments = parser.parse_args()
    trio.run(main, arguments.mode, arguments.port)
