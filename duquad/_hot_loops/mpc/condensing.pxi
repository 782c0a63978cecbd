# A controller's QP, condensed and solved stage by stage.

include "stack.pxi"
include "riccati.pxi"
include "stages.pxi"
include "stage_set.pxi"
