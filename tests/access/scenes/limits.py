NEEDS = [(r"GET /api/v1/auth/limits/", "access"), (r"GET /api/v1/auth/usage/", "admin:*")]
UNAUDITED = []


async def prepare(scene, route):
    return None
