// A doubly linked list through the `next` and `previous` fields of its elements.
#pragma once

namespace poolalloc {

// All zero bits are an empty list, so lists in static storage cost nothing until they are used.
template <typename T>
class List {
 public:
  bool empty() const { return front_ == nullptr; }
  T* front() const { return front_; }
  T* back() const { return back_; }

  void push_front(T* element) { link(element, nullptr, front_); }
  void push_back(T* element) { link(element, back_, nullptr); }

  void remove(T* element) {
    (element->previous != nullptr ? element->previous->next : front_) = element->next;
    (element->next != nullptr ? element->next->previous : back_) = element->previous;
  }

 private:
  void link(T* element, T* previous, T* next) {
    element->previous = previous;
    element->next = next;
    (previous != nullptr ? previous->next : front_) = element;
    (next != nullptr ? next->previous : back_) = element;
  }

  T* front_ = nullptr;
  T* back_ = nullptr;
};

}  // namespace poolalloc
