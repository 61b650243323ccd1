/* Any bytes as nodes.conf. A node starts from them and runs, or there is a message. In the input, a
 * byte from 0x80 to 0x87 stands for a node's ID, and one from 0x88 to 0x8f for the start of its
 * line, as chance would never spell those. */
#include "test/fuzz/fuzz_bus.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    struct buffer file = {0}, saved = {0};
    for (size_t i = 0; i < size; i++) {
        unsigned byte = data[i];
        if (byte >> 4 == 8)
            buffer_format(&file, "%040u%s", byte % 8, byte & 8 ? " 10.0.0.1:1@2" : "");
        else
            *(uint8_t *)buffer_push(&file, 1) = data[i];
    }
    fuzz_link_count = 0;
    struct machine *machine = fuzz_machine(buffer_bytes(&file));
    if (machine) {
        fuzz_save(machine, &saved);
        machine_note_progress(machine, (struct bus_progress){0});
        for (int i = 0; i < 3; i++, machine->now += 3000) machine_tick(machine);
        fuzz_check_and_free(machine);
    }
    buffer_free(&file);
    buffer_free(&saved);
    return 0;
}
