/* Sequentially consistent access to words that other threads or processes use. */
#ifndef WALRUST_ATOMICS_H
#define WALRUST_ATOMICS_H

#define WR_LOAD(place) __atomic_load_n(&(place), __ATOMIC_SEQ_CST)
#define WR_STORE(place, value) __atomic_store_n(&(place), (value), __ATOMIC_SEQ_CST)

#endif
