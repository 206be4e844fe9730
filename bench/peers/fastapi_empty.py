"""The yardstick: FastAPI doing nothing at all."""

from fastapi import FastAPI, Response

app = FastAPI()


@app.get("/")
async def empty() -> Response:
    return Response()
