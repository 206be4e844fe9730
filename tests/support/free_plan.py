"""Puts every workspace of a running harness on a plan."""


async def put_on_plan(nimbus, plan):
    """Restart with `plan`, the body of a TOML table, as the default plan "free"."""
    path = nimbus.settings.data_dir.parent / "plans.toml"
    path.write_text(f'built_in = true\ndefault_plan = "free"\n[plans.free]\n{plan}\n')
    await nimbus.restart(routes=path)
