/* The fields of INFO on the allocator and on defragmenting. */
#include "server/info.h"

static void put_excess(struct info *info, const char *ratio_name, const char *bytes_name,
                       int64_t whole, int64_t part) {
    info_put_ratio(info, ratio_name, info_ratio(whole, part), "");
    info_put(info, bytes_name, whole - part);
}

void info_put_allocator(struct info *info, int64_t resident) {
    struct memory_totals totals = memory_totals();
    int64_t held = totals.active + totals.idle;
    info_put(info, "allocator_allocated", totals.allocated);
    info_put(info, "allocator_active", totals.active);
    info_put(info, "allocator_resident", held);
    put_excess(info, "allocator_frag_ratio", "allocator_frag_bytes", totals.active,
               totals.allocated);
    put_excess(info, "allocator_rss_ratio", "allocator_rss_bytes", held, totals.active);
    put_excess(info, "rss_overhead_ratio", "rss_overhead_bytes", resident, held);
    info_put(info, "active_defrag_running", defrag_statistics(info->engine, info->now).percent);
}

void info_put_defrag_counts(struct info *info) {
    struct defrag_statistics defrag = defrag_statistics(info->engine, info->now);
    info_put(info, "active_defrag_hits", (int64_t)defrag.hits);
    info_put(info, "active_defrag_misses", (int64_t)defrag.misses);
    info_put(info, "active_defrag_key_hits", (int64_t)defrag.key_hits);
    info_put(info, "active_defrag_key_misses", (int64_t)defrag.key_misses);
    info_put(info, "total_active_defrag_time", defrag.total_milliseconds);
    info_put(info, "current_active_defrag_time", defrag.current_milliseconds);
}
