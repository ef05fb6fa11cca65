// Times Go's sync.Pool on the patterns of main.cpp.
package main

import (
	"fmt"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

type object struct{ fields [8]int64 }

const (
	pairs      = 20_000_000
	burst      = 100
	parcelSize = 256
	parcels    = pairs / parcelSize
	laneCount  = 8
)

var pool = sync.Pool{New: func() any { return new(object) }}

func oneAtATime() {
	for i := 0; i < pairs; i++ {
		o := pool.Get().(*object)
		o.fields[0]++
		pool.Put(o)
	}
}

func getInto(objects []*object) {
	for i := range objects {
		objects[i] = pool.Get().(*object)
		objects[i].fields[0]++
	}
}

func putFrom(objects []*object) {
	for _, o := range objects {
		pool.Put(o)
	}
}

func bursts() {
	objects := make([]*object, burst)
	for i := 0; i < pairs; i += burst {
		getInto(objects)
		putFrom(objects)
	}
}

func together(jobs ...func()) {
	var group sync.WaitGroup
	for _, job := range jobs {
		group.Add(1)
		go func(job func()) {
			defer group.Done()
			job()
		}(job)
	}
	group.Wait()
}

func allCores() {
	jobs := make([]func(), runtime.NumCPU())
	for i := range jobs {
		jobs[i] = oneAtATime
	}
	together(jobs...)
}

func producerToConsumer() {
	var lanes [laneCount][parcelSize]*object
	var sent, received int64
	together(func() {
		for parcel := int64(0); parcel < parcels; parcel++ {
			for atomic.LoadInt64(&sent) == parcel {
				runtime.Gosched()
			}
			putFrom(lanes[parcel%laneCount][:])
			atomic.StoreInt64(&received, parcel+1)
		}
	}, func() {
		for parcel := int64(0); parcel < parcels; parcel++ {
			for parcel-atomic.LoadInt64(&received) == laneCount {
				runtime.Gosched()
			}
			getInto(lanes[parcel%laneCount][:])
			atomic.StoreInt64(&sent, parcel+1)
		}
	})
}

func main() {
	patterns := map[string]func(){
		"one-thread":        oneAtATime,
		"bursts":            bursts,
		"all-cores":         allCores,
		"producer-consumer": producerToConsumer,
	}
	if len(os.Args) != 2 || patterns[os.Args[1]] == nil {
		fmt.Fprintln(os.Stderr, "usage: pool one-thread|bursts|all-cores|producer-consumer")
		os.Exit(2)
	}
	start := time.Now()
	patterns[os.Args[1]]()
	fmt.Printf("%.2f\n", float64(time.Since(start).Nanoseconds())/pairs)
}
