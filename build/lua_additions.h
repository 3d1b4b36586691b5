// The functions that the patches in lua.rs call.

#include <stdint.h>
#include <string.h>

#include "ldo.h"
#include "lstate.h"

// The number of bytes that take about as long to copy or compare as one instruction takes to run.
#define BYTES_PER_STEP 16
// What a call of a C function counts for. Many go through all of a string or a table, so a loop
// must not make thousands of them between two checks.
#define STEPS_PER_CALL 200
// The longest string that keeps Lua's own hash, and with it Redis's order in `pairs` and `cjson`.
#define MAX_SHORT_STRING 128

// Counts work that takes as long as `steps` instructions. If the hook is then due, it runs at the
// next instruction or `check_work`.
static inline void count_work(lua_State *L, size_t steps) {
    L->hookcount = steps < (size_t)L->hookcount ? L->hookcount - (int)steps : 1;
}

// Counts work, and runs the hook at once if it is due. The hook may raise an error or move the
// stack, as any call of Lua's API may.
static inline void check_work(lua_State *L, size_t steps) {
    if (steps < (size_t)L->hookcount) {
        L->hookcount -= (int)steps;
        return;
    }
    L->hookcount = L->basehookcount;
    luaD_callhook(L, LUA_HOOKCOUNT, -1);
}

static inline uint64_t mix_word(uint64_t hash, const char *bytes) {
    uint64_t word;
    memcpy(&word, bytes, sizeof word);
    hash = (hash ^ word) * 0x9e3779b97f4a7c15;
    return hash ^ hash >> 32;
}

// Hashes all of a string of at least 16 bytes, in two lanes that the processor runs side by side.
static inline unsigned int hash_long_string(const char *bytes, size_t len) {
    const char *last_pair = bytes + len - 16;
    uint64_t even = len;
    uint64_t odd = ~even;
    for (; bytes < last_pair; bytes += 16) {
        even = mix_word(even, bytes);
        odd = mix_word(odd, bytes + 8);
    }
    even = mix_word(even, last_pair);
    odd = mix_word(odd, last_pair + 8);
    return (unsigned int)mix_word(even * 3, (const char *)&odd);
}
