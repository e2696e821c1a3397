/* A stand-in for librtlsdr, loaded with LD_PRELOAD, so that the real rtl_power runs with no dongle.
 *
 * The file named by AIR has a row of doubles for each tenth of a second: the noise's spread, and then two
 * carriers' frequencies and amplitudes. Each read takes one row, and moves the clock on. After the last, the
 * user presses Ctrl-C. */
#include <complex.h>
#include <math.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { READS_PER_SECOND = 10, CARRIERS = 2, START = 1780236000 };

static FILE *air;
static uint32_t centre_hz, rate_hz, state = 1;
static long reads;

time_t time(time_t *where) {
    time_t now = START + reads / READS_PER_SECOND;
    return where ? *where = now : now;
}

/* Four random bytes added up are nearly Gaussian. */
static double noise(void) {
    state ^= state << 13;
    state ^= state >> 17;
    state ^= state << 5;
    return ((state & 255) + (state >> 8 & 255) + (state >> 16 & 255) + (state >> 24) - 510.0) / 147.8;
}

static uint8_t sampled(double value) { return value < -127 ? 0 : value > 127 ? 255 : (uint8_t)(value + 128); }

int rtlsdr_read_sync(void *device, void *buffer, int length, int *filled) {
    static double row[1 + 2 * CARRIERS];
    static int is_tuned;
    uint8_t *bytes = buffer;
    /* The first read only lets the tuner settle. */
    if (is_tuned++) {
        reads++;
        if (fread(row, sizeof row, 1, air) != 1) raise(SIGINT);
    }
    double complex wave[CARRIERS], turn[CARRIERS];
    for (int k = 0; k < CARRIERS; k++) {
        wave[k] = row[2 + 2 * k] * cexp(I * 100 * noise());
        turn[k] = cexp(I * 2 * M_PI * (row[1 + 2 * k] - centre_hz) / rate_hz);
    }
    for (int i = 0; i < length; i += 2) {
        double complex sum = 0;
        for (int k = 0; k < CARRIERS; k++) sum += wave[k] *= turn[k];
        bytes[i] = sampled(creal(sum) + row[0] * noise());
        bytes[i + 1] = sampled(cimag(sum) + row[0] * noise());
    }
    *filled = length;
    return 0;
}

int rtlsdr_open(void **device, uint32_t index) {
    *device = air = fopen(getenv("AIR"), "rb");
    for (const char *letter = getenv("AIR"); *letter; letter++) state = state * 31 + *letter;
    return air ? 0 : -1;
}

int rtlsdr_get_tuner_gains(void *device, int *tenths_db) {
    if (tenths_db) *tenths_db = 297;
    return 1;
}

int rtlsdr_get_device_usb_strings(uint32_t index, char *maker, char *product, char *serial) {
    return *maker = *product = *serial = 0;
}

uint32_t rtlsdr_get_device_count(void) { return 1; }
const char *rtlsdr_get_device_name(uint32_t index) { return "stand-in"; }
uint32_t rtlsdr_get_center_freq(void *device) { return centre_hz; }
int rtlsdr_set_center_freq(void *device, uint32_t hz) { return !(centre_hz = hz); }
int rtlsdr_set_sample_rate(void *device, uint32_t hz) { return !(rate_hz = hz); }
int rtlsdr_set_tuner_gain(void *device, int tenths_db) { return 0; }
int rtlsdr_set_tuner_gain_mode(void *device, int is_manual) { return 0; }
int rtlsdr_set_freq_correction(void *device, int ppm) { return 0; }
int rtlsdr_set_bias_tee(void *device, int is_on) { return 0; }
int rtlsdr_reset_buffer(void *device) { return 0; }
int rtlsdr_close(void *device) { return 0; }
