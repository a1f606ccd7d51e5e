// The other end of meter = "serial": reads A0 when asked, and never before.
//
//   request  R <sequence>
//   reply    V <sequence> <microvolts> <saturated: 0 or 1>*<XOR of the bytes before the star, in hex>

#include <Arduino.h>

// Set both for any board but a 5 V Uno, Nano, Mega or Leonardo. On those, measure the first: USB is rarely 5.00 V.
// #define REFERENCE_VOLTS 3.3
// #define ADC_BITS 12

#if defined(ARDUINO_AVR_UNO) || defined(ARDUINO_AVR_NANO) || defined(ARDUINO_AVR_MEGA2560) || \
    defined(ARDUINO_AVR_LEONARDO)
#ifndef REFERENCE_VOLTS
#define REFERENCE_VOLTS 5.0
#endif
#ifndef ADC_BITS
#define ADC_BITS 10
#endif
static_assert(ADC_BITS == 10, "This board's ADC has 10 bits: correct ADC_BITS");
#endif

#if defined(ARDUINO_ARCH_ESP32) || defined(ARDUINO_ARCH_ESP8266)
#error "An ESP's counts are not in proportion to a known REFERENCE_VOLTS: use another board, or an ADS1115"
#elif !defined(REFERENCE_VOLTS) || !defined(ADC_BITS)
#error "This board's ADC is not known: set REFERENCE_VOLTS and ADC_BITS at the top of the sketch"
#endif
static_assert(ADC_BITS >= 10 && ADC_BITS <= 16, "ADC_BITS must be from 10 to 16");

const uint8_t INPUT_PIN = A0;
const uint32_t STEPS = 1UL << ADC_BITS;
const uint32_t CLIPPED = STEPS - STEPS / 1024;  // a 10-bit ADC that is asked for more pads its top count with zeros
const uint8_t CONVERSIONS = 16;                 // about 2 ms on an Uno; noise makes their mean finer than one step

char request[16];
uint8_t length = 0;

void reply(unsigned long sequence) {
  uint32_t sum = 0;
  bool saturated = false;
  for (uint8_t i = 0; i < CONVERSIONS; i++) {
    const uint16_t counts = analogRead(INPUT_PIN);
    saturated |= counts >= CLIPPED;
    sum += counts;
  }
  const long microvolts = sum * (REFERENCE_VOLTS * 1e6 / STEPS / CONVERSIONS);

  char line[40];
  const int size = snprintf(line, sizeof line, "V %lu %ld %d", sequence, microvolts, saturated);
  uint8_t checksum = 0;
  for (int i = 0; i < size; i++) checksum ^= line[i];
  snprintf(line + size, sizeof line - size, "*%02X", checksum);
  Serial.println(line);
}

void setup() {
#ifndef __AVR__
  analogReadResolution(ADC_BITS);  // most cores give 10 bits until they are told, whatever the ADC has
#endif
  Serial.begin(115200);
}

void loop() {
  const int next = Serial.read();
  if (next == '\n') {
    request[length] = '\0';
    if (request[0] == 'R' && request[1] == ' ') reply(strtoul(request + 2, nullptr, 10));
    length = 0;
  } else if (next >= 0 && length < sizeof request - 1) {
    request[length++] = next;
  }
}
