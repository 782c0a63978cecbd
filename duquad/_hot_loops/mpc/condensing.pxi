# A controller's QP, condensed and solved stage by stage.

include "tables.pxi"
include "stack.pxi"
include "riccati.pxi"
include "doubling.pxi"
include "responses.pxi"
include "stages.pxi"
include "stage_set.pxi"
include "stage_table.pxi"
include "stage_step.pxi"
