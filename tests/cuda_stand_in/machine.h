// What the driver and the translated kernels share.
#include <stdint.h>

// Each allocation has 4 GiB of addresses to itself, so a stray index cannot land in another.
enum { SLOTS = 4096, SLOT_BITS = 32 };

typedef struct {
  uint64_t base;         // the first slot's address
  uint64_t sizes[SLOTS]; // bytes in use, from the start of each
  uint32_t tid, ntid, ctaid, nctaid;  // the thread that is running, as PTX names it
  double skew;
  uint64_t (*local_memory)(uint64_t bytes);
  void (*stray)(uint64_t address, uint64_t bytes);
} Machine;

__attribute__((always_inline))
static inline int is_allocated(const Machine *machine, uint64_t address, uint64_t bytes) {
  uint64_t offset = address - machine->base, slot = offset >> SLOT_BITS;
  return slot < SLOTS && (uint32_t)offset + bytes <= machine->sizes[slot];
}

// A register. Its members have the names of PTX's types.
typedef union {
  uint64_t u64; int64_t s64; double f64;
  uint32_t u32; int32_t s32; float f32;
  uint16_t u16; int16_t s16;
  uint8_t u8; int8_t s8;
} Register;

#ifdef KERNELS
static Machine *machine;

void attach(Machine *given) { machine = given; }

__attribute__((optimize("O2"))) static void *checked(uint64_t address, uint64_t bytes) {
  if (address & (bytes - 1) || !is_allocated(machine, address, bytes))
    machine->stray(address, bytes);
  return (void *)address;
}

// A GPU turns NaN into 0, and what is out of range into the nearest integer.
static int64_t saturated(double value, double low, double high) {
  return value != value ? 0 : value < low ? low : value > high ? high : value;
}
#endif
