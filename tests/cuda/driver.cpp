// A stand-in for libcuda.so.1. It holds callers to the driver's rules on contexts, and launches kernels on fibers.
#include <dlfcn.h>

#include <cstring>

enum { kSuccess = 0, kInvalidValue = 1, kInvalidImage = 200, kInvalidContext = 201 };
enum { kFloat64Ratio = 87 };
static int primary;
static thread_local void* current;

#define API extern "C"

// The test sets the first two, and reads the others.
extern "C" {
int version = 13000;
int (*run)(const char* name, unsigned blocks, unsigned threads, void** parameters);
void* last_stream;
int last_device;
}

API int cuInit(unsigned flags) { return flags ? kInvalidValue : kSuccess; }
API int cuGetExportTable(const void**, const void*) { return kInvalidValue; }  // NVRTC asks, for the driver's cache
API int cuDriverGetVersion(int* found) { return *found = version, kSuccess; }
API int cuDeviceGet(int* device, int ordinal) { return *device = ordinal, kSuccess; }
API int cuDeviceGetAttribute(int* value, int attribute, int) {
  return attribute == kFloat64Ratio ? (*value = 64, kSuccess) : kInvalidValue;
}
API int cuDevicePrimaryCtxRetain(void** context, int device) { return last_device = device, *context = &primary, kSuccess; }
API int cuCtxPushCurrent(void* context) { return current ? kInvalidContext : (current = context, kSuccess); }
API int cuCtxPopCurrent(void** context) { return *context = current, current = nullptr, kSuccess; }

// A kernel is just its name.
API int cuModuleLoadData(void** module, const char* image) {
  if (current != &primary) return kInvalidContext;
  return std::memcmp(image, "\177ELF", 4) ? kInvalidImage : (*module = &primary, kSuccess);
}

API int cuModuleGetFunction(void** kernel, void* module, const char* name) {
  if (current != &primary || module != &primary) return kInvalidContext;
  return *kernel = strdup(name), kSuccess;
}

API int cuLaunchKernel(const char* kernel, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by, unsigned bz,
                       unsigned shared, void* stream, void** parameters, void** extra) {
  if (current != &primary) return kInvalidContext;
  if (!gx || gy != 1 || gz != 1 || by != 1 || bz != 1 || shared || extra) return kInvalidValue;
  return last_stream = stream, run(kernel, gx, bx, parameters);
}

API int cuGetProcAddress_v2(const char* name, void** function, int, unsigned long long, int* status) {
  *function = dlsym(dlopen("libcuda.so.1", RTLD_NOW | RTLD_NOLOAD), name);
  if (status) *status = !*function;
  return kSuccess;
}
