// The owner's override: starting it, its countdown, and ending it early.

import { change } from "../api.js";
import { now, show } from "../calendar.js";
import { byId, chosen, fill, inputById } from "../dom.js";
import { duration, power, sentence } from "../format.js";
import { attempt } from "../loader.js";

/** @import { Control } from "../types" */

const card = byId("override-card");
const form = byId("override-form");
const watts = inputById("override-power");
let limitsW = { charge: 0, discharge: 0 };

function adaptForm() {
  const action = chosen(form);
  const mostW = action === "charge" ? limitsW.charge : limitsW.discharge;
  watts.disabled = action === "hold";
  watts.max = String(mostW);
  watts.placeholder = watts.disabled ? "0" : watts.max;
}

/** @param {Control | null} control */
export function showOverride(control) {
  card.hidden = !control?.max_charge_w && !control?.max_discharge_w;
  if (!control) return;
  limitsW = { charge: control.max_charge_w, discharge: control.max_discharge_w };
  adaptForm();
  byId("override-active").hidden = !control.override;
  if (!control.override) return;
  const { action, power_w, remaining_s } = control.override;
  const what = action === "hold" ? "Hold the battery" : `${sentence(action)} at ${power(power_w)}`;
  const until = show(now() + remaining_s, "minute");
  fill(byId("override-what"), what);
  fill(byId("override-left"), `${duration(Math.ceil(remaining_s))} left, until ${until}`);
}

form.addEventListener("change", adaptForm);
form.addEventListener("submit", (event) => {
  event.preventDefault();
  const body = {
    action: chosen(form),
    power_w: watts.disabled || !watts.value ? undefined : watts.valueAsNumber,
    duration_s: Math.round(inputById("override-minutes").valueAsNumber * 60),
  };
  attempt(card, () => change("PUT", "override", body));
});
byId("override-end").addEventListener("click", () => {
  attempt(card, () => change("DELETE", "override"));
});
