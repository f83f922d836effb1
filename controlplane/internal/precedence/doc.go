// Package precedence lets a change get a core while long work, such as an import or a report, keeps them all busy.
//
// Go has no priorities. When long work has one core and the garbage collector the other, Go looks at the network only
// every 10 ms, and a change would lose that much at each answer from the database. So long work pauses now and then
// while a change is under way. The cores belong to the process, and so does this package's state.
package precedence
