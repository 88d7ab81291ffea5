// Which jobs have a resource element in each lane. The others have one vector's entries across the lanes,
// which fills them only if there are many users.
#pragma once
#include "job.h"
#include "weights.h"

namespace {

constexpr int64_t ELEMENT_USERS = 8;  // the most for LMMSE and the soft APSM; a tree has up to FEW_USERS

// Above each of these numbers of users the layout or the paths change, so fewer users can need more memory.
constexpr int64_t LAYOUT_LIMITS[] = {ELEMENT_USERS, FEW_USERS, 2, 1};

inline bool is_two_user_search(const Job &job) { return job.kernel == GUIDED && job.users == 2; }

inline bool has_element_lanes(const Job &job) {
  if (job.kernel == LMMSE) return job.users <= ELEMENT_USERS && !job.network;
  if (job.kernel == SOFT) return job.users <= ELEMENT_USERS;
  if (job.kernel == GUIDED) return job.users <= FEW_USERS;

  // K-best with the general LLR stage has only the other layout.
  const bool staged = job.logits || (job.llr && job.network_size != LIST_WEIGHTS);
  return job.kernel == KBEST && job.users <= FEW_USERS && job.settings.tree.paths <= MOST_PATHS && !staged;
}

}  // namespace
