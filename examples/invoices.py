"""FastAPI with Nimbus inside and scopes of its own: `uvicorn examples.invoices:app`."""

from pathlib import Path

from fastapi import FastAPI, Request

from nimbus import NimbusMiddleware, identity_of

api = FastAPI()


@api.get("/status")
async def status() -> dict[str, str]:
    return {"status": "ok"}


@api.get("/api/v1/invoices/")
@api.get("/api/v1/workspaces/{workspace_id}/invoices/")
async def list_invoices(request: Request) -> dict[str, object]:
    return {"workspace_id": identity_of(request.scope).workspace_id, "results": []}


app = NimbusMiddleware(api, routes=Path(__file__).with_name("routes.toml"))
