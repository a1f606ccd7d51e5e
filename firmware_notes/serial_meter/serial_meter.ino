// The other end of meter = "serial": reads A0 when asked, and never before.
//
//   request  R <sequence>
//   reply    V <sequence> <microvolts> <saturated: 0 or 1>*<XOR of the bytes before the star, in hex>

#include <Arduino.h>

const uint8_t INPUT_PIN = A0;
const float REFERENCE_MICROVOLTS = 5.0e6;  // measure yours: USB power is rarely 5.00 V
const uint16_t FULL_SCALE = 1023;
const uint8_t CONVERSIONS = 16;            // about 2 ms in all; noise makes their mean finer than one step

char request[16];
uint8_t length = 0;

void reply(unsigned long sequence) {
  uint32_t sum = 0;
  bool saturated = false;
  for (uint8_t i = 0; i < CONVERSIONS; i++) {
    const uint16_t counts = analogRead(INPUT_PIN);
    saturated |= counts == FULL_SCALE;
    sum += counts;
  }
  const long microvolts = sum * (REFERENCE_MICROVOLTS / (FULL_SCALE + 1) / CONVERSIONS);

  char line[40];
  const int size = snprintf(line, sizeof line, "V %lu %ld %d", sequence, microvolts, saturated);
  uint8_t checksum = 0;
  for (int i = 0; i < size; i++) checksum ^= line[i];
  snprintf(line + size, sizeof line - size, "*%02X", checksum);
  Serial.println(line);
}

void setup() {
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
