// Command bench measures Telos beside other brokers and writes the figures into docs/performance.md.
package main
