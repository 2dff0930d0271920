// Joins the four functions of wattloop.h to the plugin's exports.

#include "wattloop.h"

#include <string.h>

// Holds all that passes in one call. Pages that are never touched cost nothing.
static _Alignas(8) char arena[4 << 20];
static size_t used;

void *wl_scratch(size_t bytes) {
    if (bytes > sizeof arena - used) __builtin_trap();
    void *start = arena + used;
    used += (bytes + 7) & ~(size_t)7;
    return start;
}

wl_text wl_text_of(const char *zero_terminated) {
    return (wl_text){zero_terminated, strlen(zero_terminated)};
}

const wl_value *wl_find(wl_settings settings, const char *name) {
    for (size_t index = 0; index < settings.length; index++) {
        wl_text found = settings.items[index].name;
        if (found.length == strlen(name) && memcmp(found.items, name, found.length) == 0) {
            return &settings.items[index].value;
        }
    }
    return NULL;
}

__attribute__((export_name("cabi_realloc")))
void *wl_realloc(void *old, size_t old_bytes, size_t align, size_t bytes) {
    (void)align;
    void *fresh = wl_scratch(bytes);
    return old_bytes ? memcpy(fresh, old, old_bytes < bytes ? old_bytes : bytes) : fresh;
}

#define INTERFACE "wattloop:plugin/strategy@1.0.0#"
// Exports `call` under `name`, with the function that the host runs once it has read the answer.
#define EXPORT(name, type, parameters, call)                                        \
    __attribute__((export_name(INTERFACE name))) type *export_##type parameters {   \
        type *answer = memset(wl_scratch(sizeof(type)), 0, sizeof(type));           \
        call;                                                                       \
        return answer;                                                              \
    }                                                                               \
    __attribute__((export_name("cabi_post_" INTERFACE name))) void after_##type(type *answer) { \
        (void)answer;                                                               \
        used = 0;                                                                   \
    }

EXPORT("describe", wl_manifest, (void), wl_describe(answer))
EXPORT("start", wl_started, (const wl_setting *items, size_t length),
       wl_start((wl_settings){items, length}, answer))
EXPORT("decide", wl_decided, (const wl_inputs *inputs), wl_decide(inputs, answer))
EXPORT("make-plan", wl_planned, (const wl_inputs *inputs), wl_make_plan(inputs, answer))
