"""FastAPI with a key looked up in Redis and a `limits` fixed window, its cheapest strategy.

That is two calls to Redis. The limit headers would take a third, so this peer is spared them.
"""

import hashlib
import os
from typing import Annotated

from fastapi import Depends, FastAPI, HTTPException
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from limits import parse
from limits.aio.storage import RedisStorage
from limits.aio.strategies import FixedWindowRateLimiter
from redis.asyncio import Redis

app = FastAPI()
keys = Redis.from_url(os.environ["REDIS_URL"])
limiter = FixedWindowRateLimiter(
    RedisStorage(f"async+{os.environ['REDIS_URL']}", implementation="redispy")
)
limit = parse("100000000/minute")
bearer = HTTPBearer()


async def key_id(credentials: Annotated[HTTPAuthorizationCredentials, Depends(bearer)]) -> str:
    found = await keys.get(hashlib.sha256(credentials.credentials.encode()).hexdigest())
    if found is None:
        raise HTTPException(401)
    if not await limiter.hit(limit, found.decode()):
        raise HTTPException(429)
    return str(found.decode())


@app.get("/")
async def verify(key: Annotated[str, Depends(key_id)]) -> dict[str, str]:
    return {"key_id": key}
