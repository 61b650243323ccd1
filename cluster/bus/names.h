/* The texts that nodes tell each other. Whatever passes through here can be written to nodes.conf,
 * a reply or the log as it is. Any thread. */
#pragma once

#include "core/base/bytes.h"
#include "core/base/random.h"

enum { ID_LENGTH = 40, ID_SIZE = ID_LENGTH + 1, ADDRESS_SIZE = 46, HOST_SIZE = 256 };

/* These return false, and leave "", for a text that is too long or has a wrong character. */
bool name_read_id(char id[ID_SIZE], struct bytes text);
/* An IP address, or a short host name that a node announces in place of one. It may be empty. */
bool name_read_address(char address[ADDRESS_SIZE], struct bytes text);
bool name_read_host(char host[HOST_SIZE], struct bytes text);

/* A name for people. It is cut to fit, and a character that would break a line becomes '_'. */
void name_read_label(char label[HOST_SIZE], struct bytes text);

void name_make_id(char id[ID_SIZE], struct random *random);

/* Whether the text is an IP address. If so, `usual` gets its usual spelling. */
bool name_read_ip(char usual[ADDRESS_SIZE], struct bytes text);

/* Copies a name into a field that is large enough for it. Returns whether that changed it. */
static inline bool name_set(char *field, const char *name) {
    if (strcmp(field, name) == 0) return false;
    memcpy(field, name, strlen(name) + 1);
    return true;
}
