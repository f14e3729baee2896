"""`agewatch plan`."""

import typer

from agewatch.cli import plan_life_test, plan_oven

app = typer.Typer()
plan = typer.Typer(no_args_is_help=True, help="Plan an accelerated ageing or life test.")
plan.add_typer(plan_oven.app)
plan.add_typer(plan_life_test.app)
app.add_typer(plan, name="plan")
