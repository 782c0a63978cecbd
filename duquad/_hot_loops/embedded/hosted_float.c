typedef float real;
#define root sqrtf
#define magnitude fabsf
#define ENTRY duquad_run_float
#include "hosted.h"
