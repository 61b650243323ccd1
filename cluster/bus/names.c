#include "cluster/bus/names.h"

#include <arpa/inet.h>

static bool is_lower_or_digit(char letter) {
    return (unsigned char)(letter - 'a') < 26 || (unsigned char)(letter - '0') < 10;
}

static bool is_allowed(char letter, const char *marks) {
    return is_lower_or_digit(letter) || (letter >= 'A' && letter <= 'Z') ||
           (letter && strchr(marks, letter));
}

static bool read_name(char *name, size_t size, struct bytes text, const char *marks) {
    name[0] = '\0';
    if (text.length >= size) return false;
    for (size_t i = 0; i < text.length; i++)
        if (!is_allowed(text.data[i], marks)) return false;
    if (text.length) memcpy(name, text.data, text.length);
    name[text.length] = '\0';
    return true;
}

bool name_read_id(char id[ID_SIZE], struct bytes text) {
    id[0] = '\0';
    if (text.length != ID_LENGTH) return false;
    /* Without branches, which random digits would defeat. */
    unsigned good = 0;
    for (size_t i = 0; i < ID_LENGTH; i++)
        good +=
            ((unsigned char)(text.data[i] - 'a') < 26) + ((unsigned char)(text.data[i] - '0') < 10);
    if (good != ID_LENGTH) return false;
    memcpy(id, text.data, ID_LENGTH);
    id[ID_LENGTH] = '\0';
    return true;
}

bool name_read_address(char address[ADDRESS_SIZE], struct bytes text) {
    return read_name(address, ADDRESS_SIZE, text, ".:-_%");
}

bool name_read_host(char host[HOST_SIZE], struct bytes text) {
    return read_name(host, HOST_SIZE, text, ".-");
}

void name_read_label(char label[HOST_SIZE], struct bytes text) {
    size_t length = text.length < HOST_SIZE ? text.length : HOST_SIZE - 1;
    for (size_t i = 0; i < length; i++)
        label[i] = (char)(is_allowed(text.data[i], ".-/") ? text.data[i] : '_');
    label[length] = '\0';
}

void name_make_id(char id[ID_SIZE], struct random *random) {
    for (size_t i = 0; i < ID_LENGTH; i++) id[i] = "0123456789abcdef"[random_below(random, 16)];
    id[ID_LENGTH] = '\0';
}

bool name_read_ip(char usual[ADDRESS_SIZE], struct bytes text) {
    char given[ADDRESS_SIZE];
    struct in6_addr binary;
    if (!name_read_address(given, text)) return false;
    int family = strchr(given, ':') ? AF_INET6 : AF_INET;
    return inet_pton(family, given, &binary) == 1 &&
           inet_ntop(family, &binary, usual, ADDRESS_SIZE) != NULL;
}
