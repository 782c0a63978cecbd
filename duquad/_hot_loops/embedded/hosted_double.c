typedef double real;
#define root sqrt
#define magnitude fabs
#define ENTRY duquad_run_double
#include "hosted.h"
