// The part of NVIDIA's driver that Taichi 1.7.4 and this project call. See __init__.py.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>
#include <utime.h>

#include "machine.h"

enum {
  OK = 0, INVALID_VALUE = 1, OUT_OF_MEMORY = 2, DEVICE_UNAVAILABLE = 46,
  INVALID_CONTEXT = 201, INVALID_PTX = 218,
};
enum { ILLEGAL_ADDRESS = 70 };  // an exit status
enum { SMALL = 4096 };  // bytes. Taichi allocates so few at each launch, for the arguments.

struct { long waits, allocations, bytes, peak; } counts;

static Machine machine;
static const char *running;  // the kernel's name
static int has_started;      // whether Taichi has set up its runtime
static __thread void *context;

static double setting(const char *name, double otherwise) {
  const char *text = getenv(name);
  return text ? atof(text) : otherwise;
}

// Devices ----------------------------------------------------------------------------------------

static int visible[16], visible_count;  // the machine's numbers of the GPUs in sight

static long total_bytes(void) { return 1e6 * setting("STAND_IN_MEGABYTES", 4000); }

static long free_bytes(void) {
  return total_bytes() - counts.bytes - has_started * 1e6 * setting("STAND_IN_TAKEN", 0);
}

static void stray(uint64_t address, uint64_t bytes) {
  fprintf(stderr, "illegal address: %lu bytes at %#lx, in %s\n", bytes, address, running);
  _exit(ILLEGAL_ADDRESS);
}

static uint64_t take_slot(uint64_t bytes);

// Like the real one, it reads CUDA_VISIBLE_DEVICES only once.
int cuInit(unsigned flags) {
  if (machine.base) return OK;
  int gpus = setting("STAND_IN_GPUS", 1), number, length;
  const char *list = getenv("CUDA_VISIBLE_DEVICES");
  for (; !list && visible_count < gpus; visible_count++) visible[visible_count] = visible_count;
  while (list && sscanf(list, "%d%n", &number, &length) == 1 && 0 <= number && number < gpus) {
    visible[visible_count++] = number;
    list += length + (list[length] == ',');
  }
  void *room = mmap(0, (uint64_t)SLOTS << SLOT_BITS, PROT_NONE,
                    MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (room == MAP_FAILED) return OUT_OF_MEMORY;
  machine.base = (uint64_t)room;
  machine.skew = 1 + setting("STAND_IN_SKEW", 0);
  machine.local_memory = take_slot;
  machine.stray = stray;
  return OK;
}

int cuDriverGetVersion(int *version) { *version = 13000; return OK; }
int cuDeviceGetCount(int *count) { *count = visible_count; return OK; }
int cuDeviceGet(int *device, int number) { *device = number; return OK; }
int cuDeviceTotalMem_v2(size_t *bytes, int device) { *bytes = total_bytes(); return OK; }

int cuDeviceGetName(char *name, int length, int device) {
  snprintf(name, length, "CUDA stand-in %d", visible[device]);
  return OK;
}

int cuDeviceGetAttribute(int *value, int attribute, int device) {
  switch (attribute) {
    case 2: *value = 1024; break;            // threads in a block
    case 33: *value = visible[device]; break;  // PCI bus
    case 75: *value = 8; break;              // compute capability 8.6
    case 76: *value = 6; break;
    case 97: *value = 101376; break;         // shared memory of a block
    case 106: *value = 4; break;             // blocks of a multiprocessor, of which there is one
    case 115: *value = setting("STAND_IN_POOLS", 1); break;
    default: *value = 1;
  }
  return OK;
}

int cuDevicePrimaryCtxRetain(void **made, int device) {
  const char *busy = getenv("STAND_IN_BUSY");
  *made = &machine;
  return busy && strchr(busy, '0' + visible[device]) ? DEVICE_UNAVAILABLE : OK;
}

int cuCtxSetCurrent(void *given) { context = given; return OK; }
int cuCtxGetCurrent(void **found) { *found = context; return OK; }

int cuGetErrorName(int error, const char **name) {
  *name = error == OUT_OF_MEMORY        ? "CUDA_ERROR_OUT_OF_MEMORY"
          : error == DEVICE_UNAVAILABLE ? "CUDA_ERROR_DEVICE_UNAVAILABLE"
          : error == INVALID_PTX        ? "CUDA_ERROR_INVALID_PTX"
                                        : "CUDA_ERROR_INVALID_VALUE";
  return OK;
}

int cuGetErrorString(int error, const char **text) {
  *text = error == OUT_OF_MEMORY        ? "out of memory"
          : error == DEVICE_UNAVAILABLE ? "CUDA-capable device(s) is/are busy or unavailable"
                                        : "invalid argument";
  return OK;
}

// Memory -----------------------------------------------------------------------------------------

static uint64_t take_slot(uint64_t bytes) {
  uint64_t slot = 0;
  while (slot < SLOTS && machine.sizes[slot]) slot++;
  void *start = (void *)(machine.base + (slot << SLOT_BITS));
  if (slot == SLOTS || bytes >> SLOT_BITS) return 0;
  if (mprotect(start, bytes, PROT_READ | PROT_WRITE)) return 0;
  machine.sizes[slot] = bytes;
  if (bytes < 1 << 26) memset(start, 0xff, bytes);  // NaN, for a kernel that reads it too soon
  return (uint64_t)start;
}

static long charged[SLOTS];  // bytes

// Taichi rounds its arrays up to whole pages, which would hide a small overrun.
void narrow(uint64_t address, uint64_t bytes) {
  machine.sizes[(address - machine.base) >> SLOT_BITS] = bytes;
}

int cuMemAlloc_v2(uint64_t *address, size_t bytes) {
  if (!bytes) return INVALID_VALUE;
  if (bytes > SMALL && (long)bytes > free_bytes()) return OUT_OF_MEMORY;
  if (!(*address = take_slot(bytes))) return OUT_OF_MEMORY;
  counts.allocations += bytes > SMALL;
  counts.bytes += charged[(*address - machine.base) >> SLOT_BITS] = bytes;
  if (counts.bytes > counts.peak) counts.peak = counts.bytes;
  return OK;
}

int cuMemFree_v2(uint64_t address) {
  if (!is_allocated(&machine, address, 1)) return INVALID_VALUE;
  uint64_t slot = (address - machine.base) >> SLOT_BITS;
  if (charged[slot] > SMALL) madvise((void *)address, charged[slot], MADV_DONTNEED);
  counts.bytes -= charged[slot];
  machine.sizes[slot] = 0;
  return OK;
}

int cuMemAllocAsync(uint64_t *address, size_t bytes) { return cuMemAlloc_v2(address, bytes); }
int cuMemAllocManaged(uint64_t *address, size_t bytes) { return cuMemAlloc_v2(address, bytes); }
int cuMemFreeAsync(uint64_t address) { return cuMemFree_v2(address); }

int cuMemGetInfo_v2(size_t *free, size_t *total) {
  *free = free_bytes();
  *total = total_bytes();
  return context ? OK : INVALID_CONTEXT;
}

int cuPointerGetAttribute(unsigned *kind, int attribute, uint64_t address) {
  *kind = 2;  // device memory
  return is_allocated(&machine, address, 1) ? OK : INVALID_VALUE;
}

static int copy(void *target, const void *source, size_t bytes, const void *on_device) {
  if (!context) return INVALID_CONTEXT;
  if (!is_allocated(&machine, (uint64_t)on_device, bytes)) return INVALID_VALUE;
  memcpy(target, source, bytes);
  return OK;
}

static int is_queued;  // whether a real GPU might still be at work

int cuStreamSynchronize(void *stream) {
  counts.waits += is_queued;
  is_queued = 0;
  return OK;
}

int cuMemcpyHtoDAsync_v2(void *to, void *from, size_t bytes) { return copy(to, from, bytes, to); }
int cuMemcpyDtoHAsync_v2(void *to, void *from, size_t bytes) { return copy(to, from, bytes, from); }

// These two wait for the kernels before them.
int cuMemcpyHtoD_v2(void *to, void *from, size_t bytes) {
  cuStreamSynchronize(0);
  return copy(to, from, bytes, to);
}

int cuMemcpyDtoH_v2(void *to, void *from, size_t bytes) {
  cuStreamSynchronize(0);
  return copy(to, from, bytes, from);
}

int cuMemAllocHost_v2(void **address, size_t bytes) {
  if (!context) return INVALID_CONTEXT;
  return bytes && (*address = malloc(bytes)) ? OK : INVALID_VALUE;
}

int cuMemFreeHost(void *address) {
  free(address);
  return OK;
}

int cuMemsetD8_v2(uint8_t *start, uint8_t value, size_t count) {
  if (!count) return OK;
  if (!is_allocated(&machine, (uint64_t)start, count)) return INVALID_VALUE;
  if (value || count < 1 << 26) memset(start, value, count);
  else madvise(start, count, MADV_DONTNEED);  // zeros that take no room
  return OK;
}

int cuMemsetD32_v2(uint32_t *start, uint32_t value, size_t count) {
  if (!is_allocated(&machine, (uint64_t)start, 4 * count)) return INVALID_VALUE;
  for (size_t n = 0; n < count; n++) start[n] = value;
  return OK;
}

// Kernels ----------------------------------------------------------------------------------------

typedef struct {
  char *name;
  void (*run)(void **parameters);
} Kernel;

// A module's PTX is kept under its hash, beside the library that is made of it.
int cuModuleLoadDataEx(void **module, const char *ptx) {
  *module = 0;
  if (strstr(ptx, "runtime_initialize(")) return OK;  // Taichi's own, which `imitate` stands for
  uint64_t hash = 14695981039346656037u;  // FNV-1a
  for (const char *letter = ptx; *letter; letter++) hash = (hash ^ *letter) * 1099511628211u;
  char library[4096], command[8192];
  snprintf(library, sizeof library, "%s/%016lx.so", getenv("STAND_IN_FOLDER"), hash);
  if (utime(library, 0)) {  // which marks one that is there as lately used
    snprintf(command, sizeof command, "%s '%s'", getenv("STAND_IN_TRANSLATOR"), library);
    FILE *translator = popen(command, "w");
    fputs(ptx, translator);
    if (pclose(translator)) return INVALID_PTX;
  }
  if (!(*module = dlopen(library, RTLD_NOW))) return INVALID_PTX;
  ((void (*)(Machine *))dlsym(*module, "attach"))(&machine);
  return OK;
}

int cuModuleGetFunction(Kernel **found, void *module, const char *name) {
  static Kernel kernel;  // Taichi looks it up again for each launch
  free(kernel.name);
  kernel = (Kernel){strdup(name), module ? dlsym(module, name) : 0};
  *found = &kernel;
  return module && !kernel.run ? INVALID_VALUE : OK;
}

// Of Taichi's runtime, our kernels use only a pointer to room for their loops' bounds.
static int imitate(const char *name, uint64_t **arguments) {
  enum { RUNTIME = 1 << 20, TEMPORARIES = 1 << 20 };  // bytes
  if (!strcmp(name, "runtime_get_memory_requirements")) {
    *(uint64_t *)*arguments[0] = RUNTIME + TEMPORARIES;
  } else if (!strcmp(name, "runtime_initialize")) {
    uint64_t *runtime = (uint64_t *)*arguments[3];
    for (int word = 0; word < RUNTIME / 8; word++) runtime[word] = (uint64_t)runtime + RUNTIME;
    *(uint64_t *)*arguments[0] = (uint64_t)runtime;
    has_started = 1;
  } else if (!strcmp(name, "runtime_memory_allocate_aligned")) {  // where there are no pools
    uint64_t size = *arguments[1], page = *arguments[2];
    *(uint64_t *)*arguments[3] = take_slot((size + page - 1) / page * page);
  }
  return OK;
}

int cuLaunchKernel(Kernel *kernel, unsigned blocks, unsigned blocks_y, unsigned blocks_z,
                   unsigned threads, unsigned threads_y, unsigned threads_z, unsigned shared_bytes,
                   void *stream, void **parameters) {
  if (!kernel->run) return imitate(kernel->name, (uint64_t **)parameters);
  if (stream) return INVALID_VALUE;  // our copies are in order only with the default stream
  is_queued = 1;
  running = kernel->name;
  machine.nctaid = blocks;
  machine.ntid = threads;
  for (machine.ctaid = blocks; machine.ctaid-- > 0;)
    for (machine.tid = threads; machine.tid-- > 0;) kernel->run(parameters);
  return OK;
}

// Taichi looks these up, and either never calls them or needs nothing of them.
#define NOTHING(name) int name() { return OK; }
NOTHING(cuCtxCreate_v2) NOTHING(cuCtxSetLimit) NOTHING(cuStreamCreate) NOTHING(cuMemAdvise)
NOTHING(cuDeviceGetDefaultMemPool) NOTHING(cuMemPoolSetAttribute) NOTHING(cuMemcpyDtoD_v2)
NOTHING(cuFuncGetAttribute) NOTHING(cuFuncSetAttribute)
NOTHING(cuOccupancyMaxActiveBlocksPerMultiprocessor)
NOTHING(cuEventCreate) NOTHING(cuEventDestroy) NOTHING(cuEventRecord)
NOTHING(cuEventSynchronize) NOTHING(cuEventElapsedTime)
NOTHING(cuImportExternalMemory) NOTHING(cuExternalMemoryGetMappedBuffer)
NOTHING(cuExternalMemoryGetMappedMipmappedArray) NOTHING(cuMipmappedArrayGetLevel)
NOTHING(cuSurfObjectCreate) NOTHING(cuImportExternalSemaphore)
NOTHING(cuSignalExternalSemaphoresAsync) NOTHING(cuWaitExternalSemaphoresAsync)
