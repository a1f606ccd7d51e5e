// A board for testing the sketch on a PC. Its serial port is standard input and output.
//
// Define BOARD_VOLTS, its ADC's reference; BOARD_BITS, what its ADC gives until told otherwise; and INPUT_VOLTS.
// BOARD_TRUE_BITS is for an ADC with fewer bits than it is asked for, whose result is padded with zeros.

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#ifndef BOARD_TRUE_BITS
#define BOARD_TRUE_BITS 16
#endif

const uint8_t A0 = 0;
static int resolution = BOARD_BITS;

#ifndef __AVR__
inline void analogReadResolution(int bits) {
  resolution = bits;
}
#endif

inline int analogRead(uint8_t) {
  const int bits = resolution < BOARD_TRUE_BITS ? resolution : BOARD_TRUE_BITS;
  const long steps = 1L << bits;
  const long counts = steps * (INPUT_VOLTS / BOARD_VOLTS);
  const long clipped = counts < steps ? counts : steps - 1;
  return clipped << (resolution - bits);
}

static struct {
  void begin(long) {}
  int read() { return getchar(); }
  void println(const char *line) { printf("%s\r\n", line); }
} Serial;

void setup();
void loop();

int main() {
  setup();
  while (!feof(stdin)) loop();
}
