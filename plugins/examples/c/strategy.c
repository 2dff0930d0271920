// Self-consumption that keeps part of the battery for the evening.

#include <math.h>

#include "wattloop.h"

static double reserve_pct, evening_minute;

static const wl_parameter parameters[] = {
    {.name = WL_TEXT("reserve_pct"),
     .about = WL_TEXT("What to keep"),
     .unit = WL_TEXT("%"),
     .kind = {WL_KIND_NUMBER, .number = {0, 100}},
     .default_value = {true, {WL_VALUE_NUMBER, .number = 50}}},
    {.name = WL_TEXT("evening"),
     .about = WL_TEXT("When it may be spent"),
     .kind = {WL_KIND_TIME_OF_DAY},
     .default_value = {true, {WL_VALUE_NUMBER, .number = 17 * 60}}},
};

void wl_describe(wl_manifest *manifest) {
    *manifest = (wl_manifest){WL_TEXT("Keeps part of the battery for the evening"), {parameters, 2}};
}

void wl_start(wl_settings settings, wl_started *started) {
    static const wl_need needs[] = {WL_NEED_BATTERY};
    reserve_pct = wl_find(settings, "reserve_pct")->number;
    evening_minute = wl_find(settings, "evening")->number;
    started->setup = (wl_setup){.needs = {needs, 1}};
}

void wl_decide(const wl_inputs *inputs, wl_decided *decided) {
    static wl_metric spare = {.name = WL_TEXT("spare_pct")};
    const wl_site *site = &inputs->site;
    wl_proposal *proposal = &decided->proposal;
    if (!site->grid_w.present || !site->battery_w.present || !site->soc_pct.present) {
        proposal->reason = wl_text_of("waiting for readings");
        return;
    }
    // Correcting only part of the error in a short cycle keeps a late meter from causing swings.
    double gain = fmin(1, inputs->cycle_s / 3);
    double net_load_w = site->battery_w.value + gain * site->grid_w.value;
    const wl_time *time = &inputs->time.value;
    bool early = inputs->time.present && time->hour * 60 + time->minute < evening_minute;
    spare.value = site->soc_pct.value - reserve_pct;
    bool saving = early && spare.value <= 0;

    proposal->target.present = true;
    proposal->target.value.is = WL_TARGET_BATTERY;
    proposal->target.value.power_w = saving ? fmin(net_load_w, 0) : net_load_w;
    proposal->reason = wl_text_of(saving ? "saving for the evening" : "following the load");
    proposal->metrics = (wl_metrics){&spare, 1};
}

void wl_make_plan(const wl_inputs *inputs, wl_planned *planned) {
    (void)inputs, (void)planned;
}
