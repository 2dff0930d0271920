// wit/strategy.wit for C. That file says what each field means; these structures are its records
// as the Component Model's canonical ABI lays them out on wasm32.
//
// Define the four functions at the end. Each gets a zeroed answer to fill in, and all zeros is a
// valid answer. What the host passes in lasts until your function returns. What you pass out must
// outlive it: use static data or wl_scratch.

#ifndef WATTLOOP_H
#define WATTLOOP_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define WL_LIST(type) struct { const type *items; size_t length; }
#define WL_OPTION(type) struct { bool present; type value; }
// An initialiser for a wl_text, from a literal.
#define WL_TEXT(literal) {literal, sizeof(literal) - 1}

// UTF-8, with no terminating zero.
typedef WL_LIST(char) wl_text;
typedef WL_LIST(wl_text) wl_texts;
typedef WL_LIST(uint8_t) wl_bytes;

typedef struct { double min, max; } wl_range;
typedef struct { bool present; double value, age_s; } wl_reading;
typedef struct {
    int64_t unix_s;
    int32_t utc_offset_s;
    uint16_t year;
    uint8_t month, day, weekday, hour, minute, second;
} wl_time;
typedef WL_OPTION(wl_time) wl_optional_time;

typedef struct {
    wl_reading grid_w, grid_l1_w, grid_l2_w, grid_l3_w, battery_w, inverter_w, pv_w, load_w, soc_pct;
} wl_site;

typedef struct {
    double capacity_kwh, max_charge_w, max_discharge_w, min_soc_pct, max_soc_pct, efficiency_pct;
    WL_OPTION(double) max_import_w, max_export_w, rated_w;
    bool can_curtail;
} wl_limits;

enum {
    WL_TARGET_BATTERY, WL_TARGET_BATTERY_FIRST, WL_TARGET_AC, WL_TARGET_AC_PHASES,
    WL_TARGET_GENERAL, WL_TARGET_OFF_GRID,
};
typedef struct { uint8_t is; union { double power_w, phases_w[3]; }; } wl_target;
typedef struct { wl_target target; WL_OPTION(double) pv_max_w; } wl_applied;

typedef struct {
    wl_optional_time time;
    double uptime_s, cycle_s;
    wl_site site;
    wl_limits limits;
    wl_range allowed_battery_w;
    WL_OPTION(wl_applied) applied;
    uint64_t plan_serial;
} wl_inputs;

typedef struct { wl_text name; double value; } wl_metric;
typedef WL_LIST(wl_metric) wl_metrics;
typedef struct {
    WL_OPTION(wl_target) target;
    WL_OPTION(wl_range) battery_w, ac_w, grid_w;
    WL_OPTION(double) pv_max_w;
    struct { bool present; double value[3]; } meter_w;
    WL_OPTION(double) charge_limit_a, discharge_limit_a;
    wl_text reason;
    wl_metrics metrics;
} wl_proposal;

typedef struct { int64_t start, end; double buy, sell; bool estimated; } wl_price_slot;
typedef WL_LIST(wl_price_slot) wl_price_slots;
typedef struct { int64_t start, end; double load_w, pv_w; WL_LIST(double) net_samples_w; } wl_forecast_slot;
typedef WL_LIST(wl_forecast_slot) wl_forecast_slots;
typedef struct { int64_t start, end; double battery_w, grid_w, soc_pct; wl_text action; } wl_plan_slot;
typedef struct { bool present; wl_text summary; WL_LIST(wl_plan_slot) slots; wl_bytes data; } wl_plan;

enum { WL_VALUE_NUMBER, WL_VALUE_FLAG, WL_VALUE_TEXT, WL_VALUE_TEXTS };
typedef struct { uint8_t is; union { double number; bool flag; wl_text text; wl_texts texts; }; } wl_value;
enum { WL_KIND_NUMBER, WL_KIND_FLAG, WL_KIND_TEXT, WL_KIND_CHOICE, WL_KIND_CHOICES, WL_KIND_TIME_OF_DAY };
typedef struct { uint8_t is; union { wl_range number; wl_texts words; }; } wl_kind;
typedef struct {
    wl_text name, about, unit;
    wl_kind kind;
    WL_OPTION(wl_value) default_value;
    bool required;
} wl_parameter;
typedef struct { wl_text about; WL_LIST(wl_parameter) parameters; } wl_manifest;
typedef struct { wl_text name; wl_value value; } wl_setting;
typedef WL_LIST(wl_setting) wl_settings;

typedef uint8_t wl_need;
enum {
    WL_NEED_BATTERY, WL_NEED_AC, WL_NEED_AC_PHASES, WL_NEED_OFF_GRID, WL_NEED_CURTAILMENT,
    WL_NEED_METER_FEED, WL_NEED_PRICES,
};
typedef struct { WL_LIST(wl_need) needs; WL_OPTION(uint32_t) plan_interval_s; } wl_setup;
typedef struct { wl_text setting, cause; } wl_objection;

typedef struct { bool failed; union { wl_setup setup; wl_objection objection; }; } wl_started;
typedef struct { bool failed; union { wl_proposal proposal; wl_text error; }; } wl_decided;
typedef struct { bool failed; union { wl_plan plan; wl_text error; }; } wl_planned;

enum { WL_DEBUG, WL_INFO, WL_WARNING, WL_ERROR };

#define WL_HOST(name) __attribute__((import_module("wattloop:plugin/host@1.0.0"), import_name(name)))
WL_HOST("prices") void wl_prices(wl_price_slots *answer);
WL_HOST("forecast") void wl_forecast(wl_forecast_slots *answer);
WL_HOST("device-signal") void wl_device_signal(const char *device, size_t device_length,
                                               const char *signal, size_t signal_length,
                                               wl_reading *answer);
WL_HOST("outside-value") void wl_outside_value(const char *name, size_t length, wl_reading *answer);
WL_HOST("local-time") void wl_local_time(int64_t unix_s, wl_optional_time *answer);
WL_HOST("current-plan") void wl_current_plan(wl_plan *answer);
WL_HOST("load-state") void wl_load_state(wl_bytes *answer);
WL_HOST("save-state") void wl_save_state(const void *state, size_t length);
WL_HOST("log") void wl_log(int level, const char *message, size_t length);

wl_text wl_text_of(const char *zero_terminated);
// NULL for an optional parameter that was left out.
const wl_value *wl_find(wl_settings settings, const char *name);
// Memory that lasts until the host has read this call's answer.
void *wl_scratch(size_t bytes);

void wl_describe(wl_manifest *manifest);
void wl_start(wl_settings settings, wl_started *started);
void wl_decide(const wl_inputs *inputs, wl_decided *decided);
void wl_make_plan(const wl_inputs *inputs, wl_planned *planned);

#endif
