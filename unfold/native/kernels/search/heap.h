// The nodes of the search tree that wait to be tried, least metric first.
#pragma once
#include "runtime/memory.h"

namespace {

// A node takes the second nearest level at one step of its parent's path. Its metric carries that step in
// its last bits.
template <class T> struct Node {
  T metric;
  int32_t parent;  // the number of a path, or -1 for the first decision
};

// A binary heap. Its way down has no branch on the values, which the standard library's has.
template <class T> struct NodeHeap {
  Node<T> *nodes;
  Index size = 0;

  // It reads one place past its last node.
  NodeHeap(Index most, Arena &arena) : nodes(arena.reserve<Node<T>>(most + 1)) {}

  T least() const { return size ? nodes[0].metric : Real<T>::huge; }

  // A metric of `huge` stands for no node.
  INLINE void push(Node<T> node) {
    if (!(node.metric < Real<T>::huge)) return;
    rise(size, node);
    size++;
  }

  INLINE Node<T> pop() {
    const Node<T> top = nodes[0];
    size--;
    const Node<T> last = nodes[size];

    // Move the gap down to a leaf along the lesser children, and let the last node rise from there.
    Index gap = 0;
    for (Index child = 1; child < size; child = 2 * gap + 1) {
      child += nodes[child + 1].metric < nodes[child].metric;
      nodes[gap] = nodes[child];
      gap = child;
    }
    rise(gap, last);
    return top;
  }

 private:
  INLINE void rise(Index at, Node<T> node) {
    for (; at && node.metric < nodes[(at - 1) / 2].metric; at = (at - 1) / 2) nodes[at] = nodes[(at - 1) / 2];
    nodes[at] = node;
  }
};

}  // namespace
