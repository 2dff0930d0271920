"""Self-consumption that keeps part of the battery for the evening.

`wit_world` is generated from wit/strategy.wit. For an editor's sake, write it out with
`componentize-py -d wit -w plugin bindings .`
"""

from wit_world import exports
from wit_world.imports import types as t


def propose(reason: str, target: t.Target | None, metrics: list[t.Metric]) -> t.Proposal:
    return t.Proposal(
        target=target,
        battery_w=None,
        ac_w=None,
        grid_w=None,
        pv_max_w=None,
        meter_w=None,
        charge_limit_a=None,
        discharge_limit_a=None,
        reason=reason,
        metrics=metrics,
    )


class Strategy(exports.Strategy):
    # Each call gets a new object, so what must last is kept on the class.
    numbers: dict[str, float]

    def describe(self) -> t.Manifest:
        percent = t.Kind_Number(t.Range(0, 100))
        time, at_five = t.Kind_TimeOfDay(), t.Value_Number(17 * 60)
        return t.Manifest(
            "Keeps part of the battery for the evening",
            [
                t.Parameter("reserve_pct", "What to keep", "%", percent, t.Value_Number(50), False),
                t.Parameter("evening", "When it may be spent", "", time, at_five, False),
            ],
        )

    def start(self, settings: list[t.Setting]) -> t.Setup:
        Strategy.numbers = {
            setting.name: setting.value.value
            for setting in settings
            if isinstance(setting.value, t.Value_Number)
        }
        return t.Setup(needs=[t.Need.BATTERY], plan_interval_s=None)

    def decide(self, inputs: t.Inputs) -> t.Proposal:
        site, time = inputs.site, inputs.time
        if site.grid_w is None or site.battery_w is None or site.soc_pct is None:
            return propose("waiting for readings", None, [])
        # Correcting only part of the error in a short cycle keeps a late meter from causing swings.
        gain = min(1.0, inputs.cycle_s / 3)
        net_load_w = site.battery_w.value + gain * site.grid_w.value
        spare_pct = site.soc_pct.value - self.numbers["reserve_pct"]
        metrics = [t.Metric("spare_pct", spare_pct)]
        early = time is not None and time.hour * 60 + time.minute < self.numbers["evening"]
        if early and spare_pct <= 0:
            return propose("saving for the evening", t.Target_Battery(min(net_load_w, 0)), metrics)
        return propose("following the load", t.Target_Battery(net_load_w), metrics)

    def make_plan(self, inputs: t.Inputs) -> t.Plan | None:
        return None
