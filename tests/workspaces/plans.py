"""A rules file with two plans, for the tests of the operator's side."""

from tests.support.harness import expect

RULES = """
built_in = true
default_plan = "free"

[plans.free]
key_rate_limit = 100
user_rate_limit = 60
limits = [
  { name = "monthly", per = "workspace", limit = 30, window = "month" },
  { name = "reads", per = "key", category = "read", limit = 50, window = "1h", burst = 40 },
  { name = "try", per = "workspace", category = "read", limit = 2, window = "day", shadow = true },
]

[plans.pro]
key_rate_limit = 1000
limits = [
  { name = "monthly", per = "workspace", limit = 1000, window = "month" },
  { name = "daily", per = "user", category = "read", limit = 100, window = "day" },
]

[[route]]
path = "/exports/**"
methods = ["POST"]
scope = "exports:write"
cost = 10
"""
EXPORT = {"X-Forwarded-Method": "POST", "X-Forwarded-Uri": "/exports/"}


def rules_in(folder, text=RULES):
    (file := folder / "routes.toml").write_text(text)
    return file


async def assign(nimbus, workspace_id, **values):
    return expect(await nimbus.operator.patch(f"operator/workspaces/{workspace_id}/", values), 200)
